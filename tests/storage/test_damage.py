"""A damaged file gives a ValueError that names the file and the cause."""

import functools
import io
import json
import random
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import nearpoint as nr
from nearpoint import storage

FIXTURES = Path(__file__).parent / "fixtures"
NAMES = ["bap", "ba_msf", "sip", "block"]
ODD = [None, True, -1, 0, 1, 2, 7, 10**9, 10**30, 0.5, -1e308, "", "inf", "take", [], [0], [10**6] * 2, {}]
X = ["symbol", 0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "damaged.nrp"


def members_of(name):
    with zipfile.ZipFile(FIXTURES / f"{name}.nrp") as archive:
        return {member: archive.read(member) for member in archive.namelist()}


def manifest_of(name):
    return json.loads(members_of(name)["manifest.json"])


def repack(path, name, changes):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, data in (members_of(name) | changes).items():
            archive.writestr(member, json.dumps(data) if isinstance(data, dict) else data)


def refused(path, cause=""):
    with pytest.raises(ValueError, match=rf"damaged\.nrp.*{cause}"):
        nr.load(path)


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


@pytest.mark.parametrize("name", NAMES)
def test_cut_files(path, name):
    data = (FIXTURES / f"{name}.nrp").read_bytes()
    for length in [*range(0, len(data), 37), len(data) - 1]:
        path.write_bytes(data[:length])
        refused(path, "cut short")


@pytest.mark.parametrize("name", NAMES)
def test_a_flipped_bit_is_refused_or_changes_nothing(path, name):
    data, rng, refusals = (FIXTURES / f"{name}.nrp").read_bytes(), random.Random(0), 0
    storage.save(path, storage.load(FIXTURES / f"{name}.nrp"))
    intact = path.read_bytes()
    for _ in range(100):
        flipped = bytearray(data)
        flipped[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        path.write_bytes(flipped)
        try:
            saved = storage.load(path)
        except ValueError as error:
            assert path.name in str(error)
            refusals += 1
        else:
            storage.save(path, saved)
            assert path.read_bytes() == intact
    assert refusals > 70


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", NAMES)
def test_a_mutated_manifest_is_refused_or_is_a_model(path, name):
    rng, refusals = random.Random(1), 0
    for _ in range(200):
        manifest = manifest_of(name)
        holder, key = rng.choice(list(places(manifest)))
        if rng.random() < 0.15:
            del holder[key]
        else:
            holder[key] = rng.choice(ODD if rng.random() < 0.6 else range(8))
        repack(path, name, {"manifest.json": manifest})
        try:
            assert nr.load(path).explain()
        except ValueError as error:
            assert path.name in str(error)
            refusals += 1
    assert refusals > 120


def variable(*shape):
    traits = dict.fromkeys(("nonneg", "symmetric", "psd"), False)
    return {"op": "variable", "shape": shape, "args": [], "name": "v", "value": None, **traits}


def node(op, shape, *args, **fields):
    return {"op": op, "shape": shape, "args": args, **fields}


def with_nodes(path, *nodes, **fields):
    bare = {"nodes": nodes, "sets": [], "constraints": [], "objective": None}
    repack(path, "bap", {"manifest.json": manifest_of("bap") | bare | fields})


@pytest.mark.parametrize(
    ("cause", "nodes"),
    [
        ("too large", [variable(40_000, 40_000)]),
        ("too large", [variable(0, 10**15)]),
        ("all variables", [variable(7000, 7000)] * 2),
        ("all expressions", [variable(7000, 7000)] + [node("abs", [7000, 7000], 0)] * 50),
        ("declares the shape", [variable(10**6), node("diag", [1], 0, axis=0, label="")]),
        ("no node 0", [node("abs", [], 0)]),
        ("no node -1", [variable(), node("abs", [], -1)]),
        ("index 3", [variable(3), node("take", [], 0, index=3, label="")]),
        ("no room", [node("constant", [10**7], value={"floats": 0, "shape": [10**7]})]),
        ("cannot reduce", [variable(3), node("max", [2], 0)]),
        ("cannot take 0.5", [variable(3), node("constant", [], value=0.5), node("norm", [], 0, 1)]),
        ("'print' is unknown", [node("print", [])]),
    ],
)
def test_bad_nodes(path, cause, nodes):
    with_nodes(path, *nodes)
    refused(path, cause)


@pytest.mark.parametrize(
    ("cause", "tree"),
    [
        ("too large", ["power", 9, ["power", 9, 9]]),
        ("wrong kind", ["piecewise", X]),
        ("wrong kind", ["sin", ["<", X, 1]]),
        ("too large", ["exp", ["multiply", 10**12, ["log", 9]]]),
        ("too large", ["gamma", ["gamma", 100]]),
        ("not a term", "1 + 1"),
        ("'sympify' is unknown", ["sympify", "1 + 1"]),
        ("nested too deeply", json.loads('["sin",' * 100 + "1" + "]" * 100)),
    ],
)
def test_bad_formulas(path, cause, tree):
    with_nodes(path, variable(), node("formula", [], 0, tree=tree, symbols=["a"], convex=False))
    refused(path, cause)


@pytest.mark.parametrize(
    "tree",
    [
        ["power", ["multiply", 9, X], 10**12],
        ["abs", ["power", ["add", 1, ["log", X], ["asin", X], ["atanh", X]], 1000]],
        ["max", *(["multiply", k, ["sin", ["add", k, X]]] for k in range(2, 300))],
        functools.reduce(
            lambda t, k: ["piecewise", ["case", X, ["<", t, k]], ["case", k, True]], range(15), X
        ),
        functools.reduce(lambda t, k: ["abs", ["cosh", ["multiply", ["log", X], t]]], range(20), X),
    ],
)
def test_a_formula_that_sympy_would_study_for_ever_opens_at_once_and_leaves_the_tracer_alone(
    path, tree, monkeypatch
):
    monkeypatch.setattr(sys, "settrace", None)
    with_nodes(path, variable(), node("formula", [], 0, tree=tree, symbols=["a"], convex=False))
    nr.load(path).explain()


def test_unions_that_double(path):
    unions = [{"set": "union", "members": [k, k]} for k in range(60)]
    with_nodes(path, sets=[{"set": "simplex", "arguments": {}}, *unions])
    refused(path, "members of unions")


def test_bad_members(path):
    pickled, whole = io.BytesIO(), members_of("bap")["floats.npy"]
    np.save(pickled, np.array([{}]))
    for cause, changes in [
        ("newer format version 4", {"manifest.json": manifest_of("bap") | {"version": 4}}),
        ("not valid JSON", {"manifest.json": "[" * 100_000}),
        ("not a flat NumPy array", {"floats.npy": pickled.getvalue()}),
        ("declares", {"floats.npy": whole[:-8]}),
        ("too large", {"floats.npy": bytes(2**25)}),
    ]:
        repack(path, "bap", changes)
        refused(path, cause)


def test_a_sparse_column_out_of_range(path):
    integers = io.BytesIO()
    np.save(integers, np.load(io.BytesIO(members_of("ba_msf")["integers.npy"])) + 5)
    repack(path, "ba_msf", {"integers.npy": integers.getvalue()})
    refused(path, '"indices" must be')
