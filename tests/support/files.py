"""The sample files, and ways to vary them."""

import tomllib

import pytest

import fedjoule
from fedjoule._files import scenario_from_dict
from support.programs import REPOSITORY

SCENARIO = REPOSITORY / "examples" / "paper" / "scenario.toml"
DEVICES = SCENARIO.with_name("devices.csv")
TRACE = SCENARIO.with_name("trace.csv")


def saved(path, content, encoding="utf-8"):
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return path


def edited(path, *changes):
    """The file's text, with each (old, new) replaced once."""
    text = path.read_text("utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    return text


def sample_document():
    return tomllib.loads(SCENARIO.read_text("utf-8"))


def scenario_with(section, key, value):
    document = sample_document()
    table = document["devices"][0] if section == "devices" else document.setdefault(section, {})
    table[key] = value
    return scenario_from_dict(document, "sample")


def fleet_from(tmp_path, content, encoding="utf-8"):
    path = saved(tmp_path / "fleet.csv", content, encoding)
    return fedjoule.load_scenario(SCENARIO, devices=path).devices


def refusal(function, *arguments, **options):
    with pytest.raises(fedjoule.InputError) as caught:
        function(*arguments, **options)
    return str(caught.value)
