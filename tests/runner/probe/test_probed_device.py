"""A probed entry must predict what was seen, after its agent's report has overridden it."""

import itertools
import math

import pytest

from fedjoule import Fleet, OperatingPoint
from fedjoule._inputs.devices import check_device
from fedjoule._model.cpu import top_speed
from fedjoule._model.radio import link_rate_bps
from fedjoule._model.scenario import Channel
from fedjoule_orchestrator._devices.specs import reported_device
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EnergyRow
from fedjoule_proto._wire.conversions import specs_to_wire
from fedjoule_proto.v1.operator_pb2 import DeviceReport
from fedjoule_runner._probe.device import ProbedDevice

CHANNEL = Channel(20e6, 4e-13)
TABLE = {"frequencies_hertz": [6e8, 1.8e9], "max_frequency_hertz": 1.8e9}
POINTS = (OperatingPoint(6e8, 1.2, 400), OperatingPoint(1.8e9, 1.9, 900))
CPUS = [
    {},
    TABLE,
    {**TABLE, "samples": 50},
    {**TABLE, "flops_per_sample": 3e6},
    {**TABLE, "flops_per_sample": 3e6, "flops_per_cycle": 1},
    {"frequencies_hertz": [6e8, 1.8e9], "operating_points": POINTS},
    {"operating_points": POINTS, "idle_power_watts": 1},
    {"capacitance": 1e-27},
]


def probed(gain=None, **specs):
    report = DeviceReport(id="a", specs=specs_to_wire(specs), gain=gain, energy_source="measured")
    return ProbedDevice(report), report.specs


def row(kind, **values):
    return kind(**dict.fromkeys(kind._fields) | values)


def upload(seconds):
    return row(
        DeviceRoundRow, update_bits=8e6, upload_seconds=seconds, granted_power_watts=0.1, gain=1e-8
    )


def reading(phase, watts, **more):
    usual = {"round": 2, "source": "measured", "covers": "wall", "coverage": 1.0, "seconds": 2.0}
    return row(EnergyRow, **usual | more, phase=phase, joules=watts and 2 * watts)


@pytest.mark.parametrize(("cpu", "is_fixed"), list(itertools.product(CPUS, [False, True])))
def test_the_entry_predicts_the_measured_time_whatever_is_reported(cpu, is_fixed):
    device, specs = probed(**cpu, fixed_speed=is_fixed)
    device.fit_work(200, local_steps=3, seconds=7.0, how="measured")
    device.fit_power([reading("idle", 2.5), reading("compute", 6.0)], {2})
    assert check_device(device.entry) == []
    for seen in (device.entry, reported_device(device.entry, specs)):
        speed = top_speed(Fleet.from_devices([seen]))[0]
        assert 3 * seen.samples / speed == pytest.approx(7.0, rel=1e-3)


def test_link_efficiency_and_top_rate_come_from_the_uploads():
    device, _ = probed(gain=1e-8, max_power_watts=0.1)
    device.fit_link([upload(0.5), upload(0.4), upload(3.0)], CHANNEL)
    entry = device.entry
    assert entry.link_efficiency == pytest.approx(16e6 / (20e6 * math.log2(2501)), rel=1e-3)
    assert entry.max_rate_bps == 20e6
    assert link_rate_bps(entry, 0.1, 20e6, 4e-13) == pytest.approx(16e6, rel=1e-3)


def test_a_link_that_keeps_up_has_no_top_rate():
    device, _ = probed(gain=1e-8, max_power_watts=0.1)
    device.fit_link([upload(0.04)], CHANNEL)
    assert (device.entry.link_efficiency, device.entry.max_rate_bps) == (1, math.inf)
    assert device.notes["link_efficiency"].startswith("measured")


def test_uploads_too_short_to_time_measure_no_link():
    device, _ = probed(gain=1e-8, max_power_watts=0.1)
    device.fit_link([upload(0.002)._replace(update_bits=1e4)], CHANNEL)
    assert device.notes["link_efficiency"].startswith("assumed")


@pytest.mark.parametrize(
    "training",
    [
        reading("compute", None),
        reading("compute", 2.0),
        reading("compute", 6.0, unresolved=True),
        reading("compute", 6.0, coverage=0.5),
        reading("compute", 6.0, source="modelled"),
        reading("compute", 6.0, round=1),
    ],
)
def test_a_reading_that_says_nothing_leaves_the_power_assumed(training):
    device, _ = probed(**TABLE)
    device.fit_power([reading("idle", 2.5), training], {2})
    assert (device.notes["capacitance"], device.entry.idle_power_watts) == ("assumed", 2.5)
    assert "3 W above idle is assumed" in device.warnings[-1]


@pytest.mark.parametrize(("covers", "watts"), [("board", 1.1), ("cpu", 0)])
def test_only_a_meter_that_sees_the_radio_measures_its_circuit_power(covers, watts):
    device, _ = probed(gain=1e-8, max_power_watts=0.1)
    rows = [reading("idle", 2.5, covers=covers), reading("upload", 4.0, covers=covers)]
    device.fit_power(rows, {2})
    assert device.entry.circuit_power_watts == pytest.approx(watts)
    assert device.notes["circuit_power"].startswith("measured" if watts else "assumed")


@pytest.mark.parametrize("specs", [{"samples": -1}, {"max_frequency_hertz": math.nan}])
def test_an_impossible_report_is_set_aside(specs):
    device, _ = probed(**specs)
    assert check_device(device.entry) == []
    assert "reported" not in device.notes.values()
