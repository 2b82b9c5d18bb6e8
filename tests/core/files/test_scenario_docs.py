"""docs/reference/scenarios.md says what the readers do."""

import re
import tomllib

import jsonschema
import pytest

import fedjoule
from fedjoule._files.schema import scenario_schema
from fedjoule._inputs import keys, limits
from fedjoule._units.quantities import UNITS, find_unit, parse_quantity
from support.files import refusal, saved, scenario_with
from support.programs import REPOSITORY

PAGE = (REPOSITORY / "docs/reference/scenarios.md").read_text("utf-8")
SCENARIO, *ADDITIONS = re.findall(r"```toml\n(.*?)```", PAGE, re.S)
DEVICES, TRACE, FAULTY_DEVICES = re.findall(r"```csv\n(.*?)```", PAGE, re.S)


def block(language):
    (found,) = re.findall(rf"```{language}\n(.*?)```", PAGE, re.S)
    return found


def rows_under(header):
    tables = re.findall(rf"^\| {re.escape(header)} \|\n\| ---.*\n((?:\|.*\n)+)", PAGE, re.M)
    assert tables
    return [list(map(str.strip, row.split("|")[1:-1])) for t in tables for row in t.splitlines()]


def code(cell):
    return re.findall("`(.*?)`", cell)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "scenario.toml", SCENARIO)
    saved(tmp_path / "devices.csv", DEVICES)
    return tmp_path


def test_the_scenarios_are_valid_and_can_be_planned(folder):
    for text, devices in ((SCENARIO, 2), (SCENARIO + "".join(ADDITIONS), 5)):
        jsonschema.validate(tomllib.loads(text), scenario_schema())
        scenario = fedjoule.load_scenario(saved(folder / "all.toml", text))
        assert len(scenario.devices) == devices
        assert fedjoule.plan(scenario, "fedl").energy_joules > 0


def test_the_trace_can_be_simulated(folder):
    scenario = fedjoule.load_scenario("scenario.toml")
    result = fedjoule.simulate(scenario, trace=saved(folder / "trace.csv", TRACE))
    assert result.rounds_completed == 2


def test_the_python_example_runs(folder):
    exec(block("python"), names := {})
    assert len(names["farther"].devices) == 50
    assert names["from_files"].devices.ids == ("007", "café")
    assert names["from_files"].devices.is_measured.tolist() == [False, True]


def test_the_faults_are_as_shown(folder):
    saved(folder / "fleet.csv", FAULTY_DEVICES)
    assert refusal(fedjoule.load_scenario, "scenario.toml", "fleet.csv") == block("text").strip()


def test_every_key_is_listed_with_its_default_and_range():
    rows = {
        code(key)[0]: rest for key, *rest in rows_under("key | meaning | example | default | range")
    }
    known = keys.TRAINING | keys.CHANNEL | keys.DEVICE | keys.POINT | keys.KNOB
    assert rows.keys() == {
        *known,
        "objective",
        "compression",
        keys.POINTS,
        keys.BOARD,
        "cell",
        "link",
    }
    for name, key in known.items():
        _, example, default, limit = rows[name]
        key.read(code(example)[0].strip('"'))
        assert [float(end) for end in limit.replace("∞", "inf").split(" to ")] == [
            key.low,
            key.high,
        ]
        words = {"required": None, "none": None, "no limit": float("inf")}
        assert key.default == (words[default] if default in words else float(default))


def test_the_units_are_read_and_the_equal_values_are_equal():
    rows = rows_under("kind | units | these are equal")
    assert {row[0] for row in rows} == UNITS.keys() - {"number"}
    for kind, units, equal in rows:
        for symbol in code(units):
            find_unit(symbol, kind)
        first, *others = [parse_quantity(text, kind) for text in code(equal)]
        assert others == pytest.approx([first] * len(others), rel=1e-12, abs=0)


def test_the_ambiguous_values_are_refused():
    for key, values, _ in rows_under("key | value | why"):
        (name,) = code(key)
        for value in code(values):
            message = refusal(scenario_with, "defaults", name, tomllib.loads(f"v = {value}")["v"])
            assert re.search(f"defaults.{name}: .*(is ambiguous|is refused)", message)


def test_the_limits_are_those_enforced():
    stated = [
        int(limit.removesuffix(" MiB").replace(",", "")) * (2**20 if "MiB" in limit else 1)
        for _, limit in rows_under("what | limit")
    ]
    assert sorted(stated) == sorted(v for k, v in vars(limits).items() if k.startswith("MAX_"))
