"""Which of the optional frameworks some code needs and does not find."""

import re
from importlib.util import find_spec

import pytest

FRAMEWORKS = ("torch", "jax")


def missing_for(code):
    imported = (name for name in FRAMEWORKS if re.search(rf"^\s*(import|from) .*\b{name}\b", code, re.M))
    return [name for name in imported if not find_spec(name)]


def skip_unless_installed(code):
    if missing := missing_for(code):
        pytest.skip(f"it needs the {missing[0]} extra")
