"""The cells and wires that a probe makes of what devices report."""

import re

import pytest

import fedjoule
from fedjoule._files import write_scenario
from fedjoule._model import AppKeys
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow
from fedjoule_proto.v1.operator_pb2 import DeviceReport
from fedjoule_runner._probe import find_network, read_channel, scenario_of
from fedjoule_runner._probe.job import Job

ONE, TWO = "02:00:00:00:00:01", "02:00:00:00:00:02"


def on_wifi(id, access_point):
    return DeviceReport(id=id, gain=1e-8, link={"access_point": access_point})


def on_a_wire(id, speed_bps=None):
    return DeviceReport(id=id, link={"wired": True, "wire_speed_bps": speed_bps})


def probed(tmp_path, *reports):
    """Through the file, with the notes on each device."""
    network = find_network(reports, *read_channel(None, None))
    notes = {
        f"devices.{d.id}.{key}": note for d in network.devices for key, note in d.notes.items()
    }
    path, scenario = tmp_path / "probed.toml", scenario_of(Job(3, 1, AppKeys(), {}), 3, network)
    write_scenario(scenario, path, network.notes | notes, "")
    devices = fedjoule.load_scenario(path).devices
    return [devices.cell_of(row) for row in range(len(devices))], path.read_text(), network


def test_each_access_point_is_a_cell_and_a_wire_is_in_none(tmp_path):
    reports = on_wifi("a", ONE), on_wifi("b", TWO), on_wifi("c", ONE), on_a_wire("d", 1e9)
    cells, text, network = probed(tmp_path, *reports)
    assert cells == ["ap-02-00-00-00-00-01", "ap-02-00-00-00-00-02", "ap-02-00-00-00-00-01", None]
    assert "[cells.ap-02-00-00-00-00-02]" in text and "[channel]" not in text
    assert 'link = "wired"  # reported' in text and 'max_rate = "940 Mbit/s"  # reported' in text
    assert not re.search("gain|max_power|efficiency", text.partition('id = "d"')[2])
    assert not network.warnings


def test_one_access_point_is_the_plain_channel(tmp_path):
    cells, text, network = probed(tmp_path, on_wifi("a", ONE), on_wifi("first-release", ""))
    assert cells == ["", ""] and "cell" not in text and not network.warnings


def test_a_device_that_names_no_access_point_among_several_is_named(tmp_path):
    cells, _, network = probed(tmp_path, on_wifi("a", ONE), on_wifi("b", TWO), on_wifi("old", ""))
    assert cells[2] == "" and "device 'old': no access point" in network.warnings[0]


@pytest.mark.parametrize("name", ['x"]\n[training', "a.b c", "\x1b[31m", "é" * 1000])
def test_any_name_of_an_access_point_stays_text(tmp_path, name):
    cells, _, _ = probed(tmp_path, on_wifi("a", ONE), on_wifi("b", name))
    assert cells[1].isprintable() and cells[1] not in ("", cells[0])


@pytest.mark.parametrize(
    ("speed_bps", "seconds", "rate_bps"),
    [
        (1e9, 0.02, 940e6),
        (1e9, 0.1, 80e6),
        (1e8, 0.09, 94e6),
        (None, 0.02, 400e6),
        (-1, 0.001, 940e6),
    ],
)
def test_a_wire_has_its_speed_unless_the_uploads_fall_clearly_short(speed_bps, seconds, rate_bps):
    network = find_network([on_a_wire("a", speed_bps)], *read_channel(None, None))
    blank = DeviceRoundRow(**dict.fromkeys(DeviceRoundRow._fields))
    (device,) = network.devices
    device.fit_link([blank._replace(update_bits=8e6, upload_seconds=seconds)], network.channel)
    assert device.entry.max_rate_bps == rate_bps
