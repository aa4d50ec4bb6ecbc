"""However a file is damaged, it loads or gives a ModelFileError, and either comes quickly."""

import contextlib
import json
import random
import time

import pytest

import linmod
from linmod.base.file import checksum
from tests.saving.editing import contents
from tests.saving.test_old_files import FILES

PER_FILE = 40
ODD = [
    None, True, 0, -1, 1, 2, 0.5, 10**6, 10**9, 2**63, -(10**30), 1e308, 1e-320, "", "x", "f(x)",
    "9" * 1000, [], [[]], [-1], [10**9], [0, 10**9], [10**5] * 3, ["x"], [None], {}, {"x": 1},
    {"float": "nan"}, {"float": "inf"}, {"absent": None}, {"same": 1}, {"same": 10**6},
    {"record": "Fit"}, {"range": [0, 10**12, 1]}, {"sparse": [10**9, 10**9, [0], [0], [1]]},
    {"sparse": [2, 2, [5], [-1], [1.0]]}, {"array": ["float64", [0, 10**9], "C", []]},
    {"dtype": "float64", "shape": [10**5, 10**5], "order": "C", "values": [1], "packing": "upper"},
    {"dtype": "float64", "shape": [0, 10**5, 10**5], "order": "F", "values": []},
    {"dtype": "object", "shape": [1], "order": "C", "values": "AAAAAAAAAAA="},
    {"node": "Name", "parts": [1]}, {"object": {"type": "AR", "p": 10**9}}, {"type": "curve"},
]  # fmt: skip


@pytest.fixture(scope="module", autouse=True)
def imported():
    """So that no import counts towards the time of a load."""
    return [getattr(linmod, name) for name in linmod.__all__]


def places(node):
    """Each value within some JSON, as its holder and its key. Long lists give only their ends."""
    keys = list(node) if isinstance(node, dict) else range(len(node))
    for key in keys if isinstance(node, dict) or len(node) < 6 else (0, len(node) - 1):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def nested(value, depth, rng):
    wrap = rng.choice([lambda v: [v], lambda v: {"tuple": [v]}])
    for _ in range(depth):
        value = wrap(value)
    return value


def changed(value, other, rng):
    """Something else for the place of a value. `other` is from elsewhere in the file."""
    choices = [rng.choice(ODD), rng.choice(ODD), other, nested(value, rng.choice([1, 300]), rng)]
    if isinstance(value, list | str):
        choices += [value[:-1], value[1:], value * 2, value[::-1]]
    elif isinstance(value, int | float):
        choices += [value + 1, value - 1, -value, value * 10**6, {"float": "nan"}, 0]
    return rng.choice(choices)


def damaged(document, holder, key, other, rng):
    """The text of the file with one value changed or gone, and its checksum mended."""
    before = holder.copy()
    if rng.random() < 0.2:
        del holder[key]
    else:
        holder[key] = changed(holder[key], json.loads(json.dumps(other)), rng)
    text = json.dumps(document | {"sha256": checksum(contents(document))})
    holder.clear()
    holder.extend(before) if isinstance(holder, list) else holder.update(before)
    return text


def garbled(text, rng):
    """Damage that is not to JSON's values, and that no checksum could be mended for."""
    place = rng.randrange(len(text))
    comma = text.find(",", place) + 1
    key = text.rfind('"', 0, max(text.rfind('":', 0, place), 0))
    return rng.choice(
        [
            text[:place],
            text[:place] + text[place + rng.randrange(1, 50) :],
            text[:comma] + rng.choice(["NaN,", "Infinity,", "9" * 5000 + ","]) + text[comma:],
            text[:comma] + "[" * 50_000 + text[comma:],
            text[:key] + text[key : text.find(":", key) + 1] + "0," + text[key:],
        ]
    )


def load(path, text):
    """Whether it loads."""
    path.write_text(text)
    start, is_loaded = time.process_time(), False
    with contextlib.suppress(linmod.ModelFileError):
        is_loaded = isinstance(repr(linmod.load(path)), str)
    assert time.process_time() - start < 2
    return is_loaded


@pytest.mark.parametrize("source", FILES, ids=lambda path: f"{path.parents[1].name} {path.stem}")
def test_damage_of_many_kinds(source, tmp_path):
    text, path = source.read_text(), tmp_path / "model.json"
    rng, document = random.Random(f"{source.parents[1].name} {source.stem}"), json.loads(text)
    every = list(places(document))
    outcomes = [load(path, garbled(text, rng)) for _ in range(5)]
    for _ in range(PER_FILE):
        (holder, key), (elsewhere, other) = rng.sample(every, 2)
        outcomes.append(load(path, damaged(document, holder, key, elsewhere[other], rng)))
    assert outcomes.count(False) > PER_FILE / 2


def test_shared_records_cannot_make_a_small_file_vast(tmp_path):
    document = json.loads(FILES[0].read_text())
    chain = [{"record": "Curve", "knots": [{"same": k}] * 9, "id": k + 1} for k in range(100, 130)]
    document["model"]["state"] = [{"record": "Curve", "id": 100}, *chain]
    (path := tmp_path / "model.json").write_text(
        json.dumps(document | {"sha256": checksum(document["model"])})
    )
    with pytest.raises(linmod.ModelFileError, match="repeats its records"):
        linmod.load(path)
