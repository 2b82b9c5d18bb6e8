"""Every joule goes to one round of one run, or else to standby."""

import asyncio
import random
from types import SimpleNamespace

import pytest

from fedjoule_agent._metering.energy_log import EnergyLog
from fedjoule_agent._metering.phase_meter import PhaseMeter
from fedjoule_agent.drivers import DriverError, Meter, Reading


class Counter(Meter):
    kind, covers = "counter", "board"

    def __init__(self, resolution_seconds=0.0):
        self.resolution_seconds, self.joules, self.now, self.fault = resolution_seconds, 0, 0, None
        self.plausible_watts = (0, 1e9)

    def read(self):
        if self.fault:
            raise self.fault
        return Reading(joules=self.joules)

    def spend(self, seconds, watts):
        self.now, self.joules = self.now + seconds, self.joules + seconds * watts


def play(meter, script):
    """The joules of each of a run's reports, with its round, and the joules of standby."""
    standby = []

    async def main():
        log = EnergyLog(SimpleNamespace(meter=meter, idle_watts=None), "boot")
        log.open()
        log.standby.connect(standby.append, is_wanted=True)
        await log.settle()
        await script(log)
        await log.close()
        return [(r.round, sum(phase.joules for phase in r.phases)) for r in log.unconfirmed]

    return asyncio.run(main()), sum(report.joules for report in standby)


@pytest.mark.parametrize("resolution_seconds", [0.0, 0.01, 1.0])
@pytest.mark.parametrize("seed", range(4))
def test_runs_and_standby_add_up_to_the_counter(resolution_seconds, seed):
    meter, draw = Counter(resolution_seconds), random.Random(seed)

    async def script(log):
        steps = [
            lambda: log.start("run", draw.randrange(3)),
            lambda: log.wait_through("run", draw.randrange(3)),
            lambda: log.report(is_last=draw.random() < 0.5),
            lambda: log.report_wait(2),
            log.stop,
            log.settle,
        ]
        for step in draw.choices(steps, k=60):
            meter.joules += draw.choice([0, 1, 7])
            log.enter(draw.choice(["idle", "compute"]))
            await step()

    reports, standby_joules = play(meter, script)
    in_runs = sum(joules for _, joules in reports)
    assert in_runs + standby_joules == pytest.approx(meter.joules) and in_runs and standby_joules


def test_a_round_that_is_sat_out_keeps_its_own_energy():
    meter = Counter()

    async def script(log):
        meter.joules += 1
        await log.wait_through("run", 1)
        meter.joules += 20
        assert await log.report_wait(1) is None
        await log.report_wait(2)
        await log.start("run", 2)
        meter.joules += 300
        await log.report()
        assert await log.report_wait(3) is None
        await log.stop()
        meter.joules += 4000

    reports, standby_joules = play(meter, script)
    assert dict(reports) == pytest.approx({1: 20, 2: 300})
    assert standby_joules == pytest.approx(4001)


def test_present_power_follows_the_meter_and_is_never_zero():
    counter = Counter()
    meter = PhaseMeter(counter, None, lambda: counter.now, lambda: 0.0)
    meter.stand_by()
    assert meter.present_watts() is None
    for watts, expected in [(2, 2), (9, 9), (0, None), (3, 3)]:
        counter.spend(1, watts)
        assert meter.present_watts() == expected
        meter.enter("compute")
    counter.fault = DriverError("unplugged")
    assert meter.present_watts() is None


def test_a_counter_that_stops_gives_no_power_and_its_time_is_missing():
    counter = Counter(resolution_seconds=0.1)
    meter = PhaseMeter(counter, None, lambda: counter.now, lambda: 0.0)
    meter.stand_by()
    try:
        for seconds, watts, expected in [(0, 0, None), (2, 4, 4), (30, 0, None)]:
            counter.spend(seconds, watts)
            meter.read_now(is_patient=True)
            assert meter.present_watts() == expected
        seen = meter.take_standby()
    finally:
        meter.stop()
    assert (seen.seconds, seen.read_seconds, seen.joules) == (32, 2, 8)
