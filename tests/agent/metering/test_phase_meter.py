import math
import random
import threading
import time

import pytest

from fedjoule import Device
from fedjoule_agent._metering.phase_meter import PhaseMeter
from fedjoule_agent.drivers import DriverError, Meter, Reading

pytest_plugins = ["support.fakes.board_fixtures"]

PHASES = ("download", "compute", "upload", "evaluate", "idle")


class Rig(Meter):
    """A meter on a clock of its own. One that is slow enough is read only by `take`."""

    kind, covers = "rig", "board"

    def __init__(self, counts=True, resolution_seconds=100.0, idle_watts=2.0):
        self.counts, self.resolution_seconds = counts, resolution_seconds
        self.now, self.joules, self.watts, self.fault = 0.0, 0.0, 5.0, None
        self.slept = 0.0
        self.phases = PhaseMeter(self, idle_watts, lambda: self.now, lambda: self.slept)

    def read(self):
        if isinstance(self.fault, Exception):
            raise self.fault
        return self.fault or (Reading(self.joules) if self.counts else Reading(watts=self.watts))

    def spend(self, phase, seconds, watts=5.0):
        self.phases.enter(phase)
        self.now, self.joules = self.now + seconds, self.joules + watts * seconds

    def take(self):
        return self.phases.take(patience_seconds=60)

    def __enter__(self):
        self.phases.start()
        # On a busy machine the first reading outlasts `start`, and must still precede any leap.
        if self.phases._errand:
            self.phases._errand.join()
        return self

    def __exit__(self, *_):
        self.phases.stop()


@pytest.mark.parametrize("resolution_seconds", [0.0, 0.01, 100.0])
def test_phases_sum_to_the_meters_total(resolution_seconds):
    chance, reports = random.Random(4), []
    with Rig(resolution_seconds=resolution_seconds) as rig:
        rig.spend = _whole(rig)
        for _ in range(50):
            for _ in range(chance.randint(1, 6)):
                rig.spend(chance.choice(PHASES), chance.expovariate(1), chance.uniform(2, 9))
            reports.append(rig.take())
    assert sum(report.total_joules for report in reports) == pytest.approx(rig.joules, rel=1e-12)
    above_idle = sum(sum(report.above_idle_joules.values()) for report in reports)
    assert above_idle == pytest.approx(rig.joules - 2 * rig.now)
    assert {report.coverage for report in reports} == {1}


def _whole(rig):
    """The rig's clock leaps, and the sampler must not look in the middle of a leap."""
    spend = rig.spend

    def spend_between_readings(phase, seconds, watts):
        rig.phases.enter(phase)
        with rig.phases._reading_lock:
            spend(phase, seconds, watts)

    return spend_between_readings


def test_an_exact_meter_gives_each_phase_its_own_energy():
    with Rig(resolution_seconds=0.0) as rig:
        rig.spend("compute", 2, watts=6), rig.spend("upload", 0.001, watts=3)
        report = rig.take()
    assert report.joules == pytest.approx({"compute": 12, "upload": 0.003})
    assert report.above_idle_joules == pytest.approx({"compute": 8, "upload": 0.001})
    assert (report.unresolved, report.covers, report.source) == ((), "board", "measured")


def test_power_is_integrated_and_a_short_phase_is_flagged():
    with Rig(counts=False, idle_watts=None) as rig:
        rig.spend("compute", 299), rig.spend("upload", 1)
        rig.watts = 7.0
        report = rig.take()
    assert report.total_joules == pytest.approx(6 * 300)
    assert (report.unresolved, report.above_idle_joules) == (("upload",), {})


@pytest.mark.parametrize("counts", [True, False])
@pytest.mark.parametrize(
    "fault",
    [DriverError("gone"), KeyError("bug"), *(Reading(watts=w) for w in (None, math.nan, 0, 1e6))],
)
def test_a_lost_sensor_gives_a_missing_value_and_one_warning(counts, fault, caplog):
    with Rig(counts) as rig:
        reports = []
        for rig.fault in (None, fault, fault, None, None):
            rig.spend("compute", 10)
            reports.append(rig.take())
    assert [report.total_joules for report in reports] == [50, None, None, None, 50]
    assert [report.coverage for report in reports] == [1, 0, 0, 0, 1]
    assert [report.seconds for report in reports] == [{"compute": 10}] * 5
    assert caplog.text.count("energy is missing") == 1


@pytest.mark.parametrize(
    ("counts", "seconds", "joules"), [(False, 12, None), (True, 12, 60), (True, 600, None)]
)
def test_time_without_readings_is_a_gap_unless_a_counter_counted_it(counts, seconds, joules):
    with Rig(counts, resolution_seconds=1.0) as rig:
        _whole(rig)("compute", seconds, 5.0)
        report = rig.take()
    assert (report.total_joules, report.coverage) == (joules, 1 if joules else 0)


@pytest.mark.parametrize("counts", [True, False])
def test_a_suspend_is_a_gap_though_the_monotonic_clock_hides_it(counts, caplog):
    with Rig(counts) as rig:
        rig.spend("compute", 1)
        rig.slept = 30.0
        during = rig.take()
        rig.spend("compute", 1)
        after = rig.take()
    assert (during.seconds, during.total_joules, during.coverage) == ({"compute": 31}, None, 0)
    assert (after.total_joules, after.coverage) == (5, 1)
    assert "suspended for 30 s" in caplog.text


def test_a_counter_that_leaps_is_not_believed():
    with Rig() as rig:
        rig.spend("compute", 1, watts=1e9)
        assert rig.take().total_joules is None


def test_a_counter_that_stands_still_is_missing_and_not_zero():
    with Rig() as rig:
        rig.spend("compute", 10, watts=0)
        assert rig.take().total_joules is None


def test_coverage_is_the_share_of_the_time_that_was_read():
    with Rig(resolution_seconds=0.0) as rig:
        rig.spend("compute", 30), rig.spend("upload", 10)
        rig.fault = DriverError("gone")
        report = rig.take()
    assert (report.joules, report.coverage) == ({"compute": 150}, 0.75)


def test_a_meter_that_hangs_does_not_hold_up_a_round():
    released = threading.Event()
    with Rig() as rig:
        rig.read = released.wait
        rig.spend("compute", 1)
        try:
            assert [rig.phases.take().total_joules for _ in range(3)] == [None] * 3
        finally:
            released.set()


@pytest.mark.parametrize("counts", [True, False])
def test_a_late_reading_goes_into_the_next_report_under_its_own_phases(counts):
    with Rig(counts) as rig:
        answer, released = rig.read, threading.Event()
        rig.read = lambda: released.wait() and answer()
        rig.spend("compute", 2), rig.spend("upload", 0.5)
        try:
            early = rig.phases.take(patience_seconds=0)
            rig.spend("idle", 0.5)
        finally:
            released.set()
        rig.phases._errand.join()
        late = rig.take()
    assert (early.seconds, early.total_joules) == ({}, None)
    assert late.seconds == {"compute": 2, "upload": 0.5, "idle": 0.5}
    assert late.joules == pytest.approx({"compute": 10, "upload": 2.5, "idle": 2.5})
    assert (late.coverage, set(late.unresolved)) == (1, {"compute", "upload", "idle"})


def test_a_slow_first_reading_is_waited_for(monkeypatch):
    monkeypatch.setattr("fedjoule_agent._metering.phase_meter._PATIENCE_SECONDS", 0)
    monkeypatch.setattr("fedjoule_agent._metering.phase_meter._END_PATIENCE_SECONDS", 60)
    rig = Rig()

    def read_slowly():
        time.sleep(0.02)
        rig.now += 1
        return Reading(joules=5 * rig.now)

    rig.read = read_slowly
    rig.phases.start()
    report = rig.take()
    rig.phases.stop()
    assert (report.total_joules, report.coverage) == (5, 1)


def test_the_last_report_owns_up_to_time_that_is_still_unread():
    with Rig() as rig:
        rig.spend("compute", 2, watts=0)
        assert rig.take().seconds == {}
        last = rig.phases.take_last()
    assert (last.seconds, last.coverage) == ({"compute": 2}, 0)


def test_the_model_is_labelled_and_follows_what_the_device_did(open_board):
    hardware = open_board()
    device = Device(id="a", samples=1, update_bits=1, gain=1, max_power_watts=1, capacitance=3e-27)
    meter = PhaseMeter(hardware.meter, hardware.idle_watts)
    meter.start()
    meter.enter("compute")
    started = time.monotonic()
    hardware.note_activity(device, 1e9, None)
    time.sleep(0.02)
    hardware.note_activity(None, None, None)
    longest_seconds = time.monotonic() - started
    report = meter.take()
    assert report.source == "modelled"
    assert 3 * 0.02 <= report.joules["compute"] <= 3 * longest_seconds
