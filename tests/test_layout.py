"""No package uses another's private names."""

import ast
from collections import defaultdict
from pathlib import Path

import nearpoint

ROOT = Path(nearpoint.__file__).parent
# Names that belong to a library here, though one of our packages happens to use them too.
FOREIGN = {
    "_fields": ("network.py", "sets/interface.py"),
    "_value": ("cvxpy/_solve.py",),
    "_domain": ("cvxpy/_translation.py",),
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


def is_own(node):
    """Whether an attribute is taken from `self`, `cls` or `super()`."""
    owner = node.value.func if isinstance(node.value, ast.Call) else node.value
    return isinstance(owner, ast.Name) and owner.id in ("self", "cls", "super")


def declared(tree):
    """The members of its classes, and the attributes that they give themselves."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                if isinstance(member, ast.FunctionDef):
                    yield member.name
                else:
                    yield from (name.id for name in ast.walk(member) if isinstance(name, ast.Name))
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node):
            yield node.attr


def trespasses(sources):
    """Each use of a private name that only other packages of `sources` declare. Its keys are relative paths."""
    trees = {path: ast.parse(text) for path, text in sources.items()}
    package = {path: path.parts[0] if len(path.parts) > 1 else "" for path in trees}
    owners = defaultdict(set)
    for path, tree in trees.items():
        for name in declared(tree):
            owners[name].add(package[path])
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr) and not is_own(node):
                ours = owners[node.attr] and path.as_posix() not in FOREIGN.get(node.attr, ())
                if ours and package[path] not in owners[node.attr]:
                    yield f"{path}:{node.lineno} {node.attr}"
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("nearpoint."):
                _, home, *rest = node.module.split(".")
                for name in filter(is_private, rest + [alias.name for alias in node.names]):
                    if home != package[path]:
                        yield f"{path}:{node.lineno} {name}"


def test_no_package_uses_private_names_of_another():
    assert not list(trespasses({path.relative_to(ROOT): path.read_text() for path in ROOT.rglob("*.py")}))


def test_a_trespass_is_found():
    sources = {
        Path("a/one.py"): "class A:\n def __init__(self): self._kept = 1",
        Path("a/two.py"): "from nearpoint.a._three import f\nA()._kept",
        Path("b/one.py"): "from nearpoint.a._three import f\nA()._kept",
    }
    assert sorted(trespasses(sources)) == ["b/one.py:1 _three", "b/one.py:2 _kept"]
