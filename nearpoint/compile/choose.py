"""Choosing a method."""

from __future__ import annotations

from typing import Any, NamedTuple

from nearpoint.backends.registry import method_named
from nearpoint.errors import ModelError
from nearpoint.forms import Stage


class Choice(NamedTuple):
    plan: list[Stage]
    reason: str


def choose(form: Any, method: str) -> Choice:
    if method == "auto":
        return Choice([Stage("dykstra")], "every block has a cheap projection")
    refusal = method_named(method).refusal(form)
    if refusal:
        raise ModelError(f"{method} cannot solve this problem: {refusal}; use method='auto'")
    return Choice([Stage(method)], "it was asked for by name")
