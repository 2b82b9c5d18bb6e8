import json

import jsonschema
import pytest

import fedjoule
from fedjoule._files import scenario_from_dict, scenario_to_dict
from fedjoule._inputs.keys import CHANNEL, DEVICE, TRAINING
from fedjoule._units.quantities import TRAPS, UNITS, parse_quantity
from support.files import sample_document
from support.planning.scenarios import random_scenario
from support.programs import REPOSITORY, run_command

PUBLISHED = (REPOSITORY / "docs" / "scenario.schema.json").read_text("utf-8")
VALIDATOR = jsonschema.Draft7Validator(json.loads(PUBLISHED))
PLACES = [
    (section, key)
    for section, keys in (("training", TRAINING), ("channel", CHANNEL), ("defaults", DEVICE))
    for key in keys.values()
]
POINT = {"frequency": "1 GHz", "power": "4 W", "samples_per_second": 9}


def reads(document):
    try:
        scenario_from_dict(document, "test")
    except fedjoule.InputError:
        return False
    return True


def test_the_published_schema_is_valid_and_current():
    jsonschema.Draft7Validator.check_schema(VALIDATOR.schema)
    fix = "run: fedjoule schema > docs/scenario.schema.json"
    assert run_command("fedjoule", "schema").stdout == PUBLISHED, fix


@pytest.mark.parametrize("kind", [False, True, "mixed"])
def test_what_we_write_is_valid(kind):
    VALIDATOR.validate(scenario_to_dict(random_scenario(0, 4, kind, deadline_multiple=2)))


@pytest.mark.parametrize(("section", "key"), PLACES, ids=[key.name for _, key in PLACES])
def test_schema_and_reader_agree_on_numbers_and_types(section, key):
    edges = [key.low, key.high, key.bare_from, key.bare_below]
    numbers = [edge * step for edge in edges if edge < 1e300 for step in (0.99, 1, 1.01)]
    for value in [*numbers, -90, 0, 2, 2.5, True, [], {}, "", "fast", "2 parsecs"]:
        document = sample_document()
        document["devices"] = [{"id": "a", "gain": 1e-9}]
        # A schema cannot say that min_power is within max_power.
        document["defaults"]["max_power"] = "10 W"
        document[section][key.name] = value
        assert VALIDATOR.is_valid(document) == reads(document), value


@pytest.mark.parametrize("kind", UNITS)
def test_schema_and_reader_agree_on_units(kind):
    text = jsonschema.Draft7Validator(VALIDATOR.schema["definitions"][f"{kind}-text"])
    symbols = {*(symbol for _, symbol in TRAPS), *(s for units in UNITS.values() for s in units)}
    for symbol in symbols:
        for value in (f"1.5 {symbol}", f"2e3{symbol.lower()}", f"1,5 {symbol.upper()}"):
            try:
                is_read = parse_quantity(value, kind) > 0
            except fedjoule.InputError:
                is_read = False
            assert text.is_valid(value) == is_read, value


@pytest.mark.parametrize(
    ("path", "value", "is_sound"),
    [
        ("version", 1, True),
        ("version", 2, False),
        ("extra", 1, False),
        ("training", None, False),
        ("training.rounds", None, False),
        ("training.deadline", "1.5x", True),
        ("training.deadline", "1h30m", True),
        ("training.objective", "total", True),
        ("training.objective", "some", False),
        ("training.samples", 5, False),
        ("channel.noise", "−100 dBm", True),
        ("channel.noise", "0.1 µW", True),
        ("channel.noise", None, False),
        ("channel.bandwith", "1 MHz", False),
        ("app", {"steps_key": "epochs"}, True),
        ("app", {"steps_key": ""}, False),
        ("policies", {"fedl": {"time_price": 1}}, True),
        ("policies", {"fedl": 1}, False),
        ("selection", "oort", True),
        ("selection", {"name": "oort", "count": 2}, True),
        ("selection", {"count": 2}, False),
        ("defaults.id", "a", False),
        ("devices", [], False),
        ("devices", [{"id": 7, "gain": "-90 dB"}], True),
        ("devices", [{"gain": "-90 dB"}], False),
        ("devices", [{"id": "a", "gain": "-90 dB", "distance": 9}], False),
        ("defaults.operating_points", [POINT], True),
        ("defaults.operating_points", [list(POINT.values())], True),
        ("defaults.operating_points", "1 GHz / 4 W / 9", True),
        ("defaults.operating_points", [], False),
        ("defaults.operating_points", [POINT | {"volts": 1}], False),
        ("defaults.operating_points", [{"frequency": "1 GHz"}], False),
        ("devices", [{"id": "a", "gain": 1, "operating_points": [POINT], "capacitance": 1}], False),
    ],
)
def test_schema_and_reader_agree_on_structure(path, value, is_sound):
    document = sample_document()
    document["defaults"]["idle_power"] = 1
    section, _, name = path.rpartition(".")
    table = document[section] if section else document
    table[name] = value
    if value is None:
        del table[name]
    assert VALIDATOR.is_valid(document) == reads(document) == is_sound
