"""Seeded fuzzing. FEDJOULE_FUZZ=100 runs a hundred times as many cases."""

import contextlib
import copy
import json
import math
import os
import random

import numpy as np
import pytest

import fedjoule
from fedjoule._files import scenario_from_dict, scenario_to_dict
from fedjoule._files.cells import read_cells
from fedjoule._files.trace import load_trace
from fedjoule._inputs.keys import DEVICE, FAULTY, TRACE
from fedjoule._units.quantities import UNITS
from support import files
from support.planning.scenarios import random_scenario

CASES = 400 * int(os.environ.get("FEDJOULE_FUZZ", "1"))
PAPER = fedjoule.load_scenario(files.SCENARIO)
PIECES = [
    *"\n\r\t\0\x1a\x1b \xa0,;|.\"'#=-−+e0159[]{}()/%x\\_é²٣\ufeff\u2028“",
    *["1e999", "1e-999", "9" * 400, "0x" + "f" * 5000, "nan", "inf", "1,500", "1.500", "\r\n"],
    *["dB", "dBm", "GHz", "h", "id", "gain", "[[devices]]", "[policies.a]", "2020-01-01", "true"],
]
VALUES = [
    *[None, True, 0, -1, 1, 1.5, 1e-320, 1e308, 16**5000, math.nan, math.inf, -math.inf],
    *["", " ", "x", "0x", "1e9999 dB", "-1e9999 dBm", "1/2/3", "\ud800", "1 W", "1" * 5000],
    *[[], {}, [[]], [{}], [None], [1, 2, 3], [[1, 2, 3]], {"name": []}, {"a": {"b": None}}],
    [16**5000],
]
BOARDS = """\
ID;Gain (dB);idle_power [W];operating_points;note
pi;-90,5;2,7;"1,5 GHz / 4,9 W / 5200 | 2,4 GHz / 7,4 W / 6800";"a; b"
cubic;-80;;;
"""


def mutated(text, rng):
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(text) + 1), rng.randrange(len(text) + 1)
        piece = rng.choice([rng.choice(PIECES), rng.choice(PIECES), "", text[other : other + 30]])
        text = text[:at] + piece + text[at + rng.choice([0, 0, 1, 2, 8]) :]
    data = text.encode(rng.choice(["utf-8"] * 6 + ["utf-16", "cp1252"]), "replace")
    return data[: rng.randrange(len(data) + 1)] if rng.random() < 0.05 else data


def check_scenario(scenario):
    """Whatever is accepted can be planned from, stored and read again."""
    assert 0 < scenario.deadline_seconds < math.inf
    assert np.isfinite(scenario.min_compute_seconds + scenario.min_upload_seconds).all()
    data = scenario_to_dict(scenario)
    stored = json.loads(json.dumps(data, allow_nan=False))
    assert scenario_to_dict(scenario_from_dict(stored, "stored")) == data


def check_trace(trace):
    for values in (trace.gain, trace.slowdown):
        assert values.shape == (2, 3)
        assert ((values > 0) & np.isfinite(values)).all()


READERS = {
    "scenario": (files.edited(files.SCENARIO), fedjoule.load_scenario, check_scenario),
    **{
        name: (text, lambda path: fedjoule.load_scenario(files.SCENARIO, path), check_scenario)
        for name, text in (("devices", files.edited(files.DEVICES)), ("boards", BOARDS))
    },
    "trace": (
        "\n".join(files.edited(files.TRACE).splitlines()[:8]),
        lambda path: load_trace(path, PAPER.replace(rounds=2)),
        check_trace,
    ),
}


def read_or_refuse(read, source, check):
    try:
        result = read(source)
    except fedjoule.InputError as error:
        assert str(error).replace("\n", "").isprintable()
        return False
    check(result)
    return True


@pytest.mark.parametrize("name", READERS)
def test_a_damaged_file_is_read_soundly_or_refused(name, tmp_path):
    text, read, check = READERS[name]
    rng, path = random.Random(0), tmp_path / "fuzzed"
    outcomes = {
        read_or_refuse(read, files.saved(path, mutated(text, rng)), check) for _ in range(CASES)
    }
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("version = 1", "version = 0x" + "f" * 5000, "not so large a number"),
        ("version = 1", "version = [0x" + "f" * 5000 + "]", "must be 1, not a list"),
        ("version = 1", "[policies.a]\nb = 0x" + "f" * 5000, "must fit in 64 bits"),
        ("rounds = 20", "rounds = " + "9" * 5000, "too many digits"),
        ("rounds", "k" * 100_000, "kkk...: unknown key"),
    ],
    ids=lambda text: text[:20],
)
def test_huge_values_get_a_short_message(old, new, expected, tmp_path):
    path = files.saved(tmp_path / "job.toml", files.edited(files.SCENARIO, (old, new)))
    message = files.refusal(fedjoule.load_scenario, path)
    assert expected in message and len(message) < 1000


def test_an_exponent_reads_alike_in_bulk_and_alone(tmp_path):
    for other in ("1", "1 000"):
        fleet = files.fleet_from(tmp_path, f"id,distance\na,1e00003\nb,{other}\n")
        assert fleet.distance_meters[0] == 1000


def slots(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots(node[key])


def test_any_value_anywhere_is_read_soundly_or_refused():
    rng = random.Random(0)
    scenario = random_scenario(1, 2, "mixed").replace(
        selection={"name": "oort", "count": 2}, policies={"fedl": {"a": [1]}}, deadline="2x"
    )
    documents, outcomes = [scenario_to_dict(scenario), files.sample_document()], set()
    for _ in range(2 * CASES):
        document = copy.deepcopy(rng.choice(documents))
        for _ in range(rng.randint(1, 2)):
            node, key = rng.choice(list(slots(document)))
            node[key] = copy.deepcopy(rng.choice(VALUES))
        outcomes.add(read_or_refuse(lambda d: scenario_from_dict(d, "x"), document, check_scenario))
    assert outcomes == {True, False}


def test_any_value_replaces_a_key_soundly_or_is_refused():
    rng = random.Random(0)
    names = [*DEVICE, "operating_points", "id", "deadline", "noise", "selection", "policies"]
    values, outcomes = [*VALUES, *([value] * 3 for value in VALUES)], set()
    for _ in range(CASES):
        change = {rng.choice(names): rng.choice(values) for _ in range(rng.randint(1, 2))}
        outcomes.add(read_or_refuse(lambda keys: PAPER.replace(**keys), change, check_scenario))
    assert outcomes == {True, False}


def test_a_column_read_in_bulk_equals_its_cells_read_alone():
    rng = random.Random(0)
    numerals = ["", "1", "25", "1.5", "1,5", "1.500", "1,500", "0.125", "-90", "−90", "2e6", "1e-9"]
    numerals += [
        "1.500e3",
        "1,500e3",
        "1234.567",
        ".5",
        "5.",
        "+3",
        "1 000",
        "1_0",
        "1e",
        "-",
        "007",
    ]
    numerals += ["1e00003", "1.2.3", "0", "1,500,000", " 2", "1\n", "e", "nan", "1.500,5"]
    for _ in range(8 * CASES):
        key = rng.choice([*DEVICE.values(), *TRACE.values()])
        symbols = rng.choices(["", *UNITS[key.kind]], k=rng.choice([1, 1, 2]))
        symbols = [rng.choice(["", " "]) + symbol for symbol in symbols]
        cells = [rng.choice(numerals) + rng.choice(symbols) for _ in range(rng.randint(1, 3))]
        unit = rng.choice([None, rng.choice([None, *UNITS[key.kind].values()])])
        mark = rng.choice(["point", "comma", "point-first", "unknown"])
        alone = [FAULTY if cell.strip() else math.nan for cell in cells]
        for row, cell in enumerate(cells):
            with contextlib.suppress(fedjoule.InputError):
                alone[row] = key.read(cell, unit, mark)
        numbers, errors = read_cells(cells, key, unit, mark)
        case = (key.name, cells, unit, mark)
        assert numbers.tolist() == pytest.approx(alone, rel=1e-15, abs=0, nan_ok=True), case
        assert len(errors) == alone.count(FAULTY), case
