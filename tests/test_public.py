"""The public names and signatures, which every later release must keep. Each has a docstring."""

import inspect
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import nearpoint as nr
from nearpoint.solve.registry import METHODS, options_of

PINNED = Path(__file__).with_name("public.txt")
EXTRAS = ("torch", "jax")


def public():
    for module in (nr, nr.sets, *(import_module(f"nearpoint.{name}") for name in EXTRAS if find_spec(name))):
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"{module.__name__}.{name}", thing
            if (
                inspect.isclass(thing)
                and (module is nr or thing is nr.sets.Set)
                and not issubclass(thing, BaseException)
            ):
                for member, value in inspect.getmembers(thing):
                    if not member.startswith("_") and (
                        inspect.isfunction(value) or isinstance(value, property)
                    ):
                        yield f"{module.__name__}.{name}.{member}", value


def line(name, thing):
    function = thing.__init__ if inspect.isclass(thing) else thing
    made_by_us = thing in (nr.Expression, nr.Result, nr.Compiled, nr.CompiledBlock, nr.Row)
    if made_by_us or not inspect.isfunction(function):
        return name
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature(parameters)}"


def surface():
    methods = (f"method {name}({', '.join(options_of(name))})" for name in METHODS)
    fields = (
        f"{cls.__name__}.{field}"
        for cls in (nr.Result, nr.CompiledBlock, nr.Row)
        for field in cls.__dataclass_fields__
    )
    return sorted([*(line(*item) for item in public()), *methods, *(f for f in fields if "._" not in f)])


def extends(new, old):
    """Whether every call that the old signature takes means the same to the new one."""
    if "(" not in old:
        return False
    new, old = (
        inspect.signature(eval(f"lambda {line.partition('(')[2][:-1]}: 0")).parameters for line in (new, old)
    )
    placed = [name for name, p in old.items() if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    kept = all(name in new and new[name].default == p.default for name, p in old.items())
    added = all(p.default is not p.empty for name, p in new.items() if name not in old)
    return (
        kept
        and added
        and list(new)[: len(placed)] == placed
        and all(new[n].kind is old[n].kind for n in old if old[n].kind is not old[n].KEYWORD_ONLY)
    )


def holds(pinned, lines):
    """Whether a pinned line is still true. A method or a function may have gained optional arguments."""
    head, _, options = pinned.removesuffix(")").partition("(")
    name = head.removeprefix("method ")
    if any(head.startswith(f"nearpoint.{extra}.") and not find_spec(extra) for extra in EXTRAS):
        return True
    if name == head:
        return pinned in lines or any(extends(line, pinned) for line in lines if line.startswith(f"{head}("))
    return name in METHODS and set(options.replace(",", " ").split()) <= set(options_of(name))


def test_every_pinned_line_still_holds():
    lines = surface()
    assert [
        pinned for pinned in PINNED.read_text(encoding="utf-8").splitlines() if not holds(pinned, lines)
    ] == []


def test_all_of_the_surface_is_pinned():
    assert set(surface()) - set(PINNED.read_text(encoding="utf-8").splitlines()) == set()


def test_a_lost_option_method_or_argument_is_noticed():
    lost = ["method dykstra(accelerate, gone)", "method gone()", "nearpoint.Problem.compile(form=None)"]
    lost += ["nearpoint.norm(x, p=1)", "nearpoint.norm(x, axis=None)", "nearpoint.kron(left)"]
    assert not any(holds(pinned, surface()) for pinned in lost)


def test_every_public_name_has_a_docstring():
    assert [name for name, thing in public() if not inspect.getdoc(thing)] == []
