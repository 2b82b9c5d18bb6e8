"""A device with no profile against one that knew its table, over a run of 100 rounds.

    python benchmarks/devices/learning_in_rounds.py --bofl BOFL [--zeus POWER.csv] [--seeds 20]

The tables are those of search.py. One device trains for 10 s a round flat out, with an
upload too small to count, and has 1.5 times the shortest run. The product's controller, the policy
`joint-tdma`, the pacer and the learner run on a virtual clock, and the app reports no progress.
Work takes the time and the energy that the table gives it. What the learner reads of each round's
speed and power has 3% of noise. The device that knew has the whole table, without noise.

Energy is all that training took, so the idle power is zero. A round is on time if it ends by its
share of the deadline: round 7 by 7%. Every figure is modelled from the tables.
"""

import argparse
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fedjoule
from fedjoule import Fleet, RoundRecord, Scenario, Setting
from fedjoule._control import Assignment, Controller, Pacer
from fedjoule._model import point_at
from fedjoule_agent._learning.learner import Learner, RoundReading
from fedjoule_agent._learning.search import Trial, front
from published_tables import NOISE, Table, read_bofl, read_zeus

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

ROUNDS, SLACK, ROUND_SECONDS, SAMPLES = 100, 1.5, 10.0, 1e4


class Run(NamedTuple):
    joules: float
    rounds_on_time: int
    met_deadline: bool


def as_points(trials: list[Trial], scale: float) -> tuple[fedjoule.OperatingPoint, ...]:
    return tuple(point_at(setting, watts, speed * scale) for setting, speed, watts in trials)


def train(assignment: Assignment, table: Table, scale: float) -> tuple[dict[Setting, float], float]:
    """The seconds at each setting, and the slowdown that the pacer saw."""
    pacer, now, samples_left, seconds = Pacer(assignment), 0.0, SAMPLES, defaultdict(float)
    while samples_left > 1e-9:
        pace = pacer.update(now)
        speed = scale * table.truth[pace.setting].samples_per_second
        lasts = min(samples_left / speed, (pace.until_seconds or np.inf) - now)
        seconds[pace.setting] += lasts
        now, samples_left = now + lasts, samples_left - speed * lasts
    return dict(seconds), pacer.slowdown(now)


def play(table: Table, random: np.random.Generator | None) -> Run:
    """Without `random`, the device knows its table."""
    scale = SAMPLES / ROUND_SECONDS / table.top_speed
    known = front(list(table.truth.values()))
    scenario = Scenario.from_arrays(
        rounds=ROUNDS,
        local_steps=1,
        deadline=f"{SLACK}x",
        samples=SAMPLES,
        update_size="100 bit",
        bandwidth="20 MHz",
        noise="-95 dBm",
        gain="-60 dB",
        max_power="1 mW",
        idle_power=0,
        circuit_power="1 W",
        operating_points=as_points(known[-1:] if random else known, scale),
    )
    controller = Controller(scenario, fedjoule.plan, virtual_clock=True)
    learner, devices = Learner(list(table.truth), 0.0), scenario.devices
    now, joules, on_time, unseen = 0.0, 0.0, 0, np.full(1, np.nan)
    for round in range(1, ROUNDS + 1):
        planned = controller.plan_round(devices, now)
        (assignment,) = planned.assignments
        if random:
            assignment = learner.steer(assignment, SAMPLES)
        seconds, slowdown = train(assignment, table, scale)
        took = sum(seconds.values())
        spent = sum(table.truth[setting].power_watts * each for setting, each in seconds.items())
        if random:
            speed_noise, power_noise = 1 + NOISE * random.standard_normal(2)
            reading = RoundReading(seconds, SAMPLES * speed_noise, spent / took * power_noise)
            if learner.observe(reading):
                points = as_points(learner.search.table(), 1.0)
                devices = Fleet.from_devices([replace(devices[0], operating_points=points)])
                slowdown = learner.samples_in(seconds) / SAMPLES
        controller.observe(
            RoundRecord(
                round=round,
                policy="joint-tdma",
                start_seconds=now,
                duration_seconds=took,
                setup_seconds=0.0,
                planned_seconds=planned.plan.round_seconds,
                ids=devices.ids,
                delivered=np.ones(1, dtype=bool),
                slowdown=np.array([slowdown]),
                compute_seconds=np.array([took]),
                **dict.fromkeys(("gain", "update_bits", "power_watts", "upload_seconds"), unseen),
                **dict.fromkeys(("granted_rate_bps", "energy_joules", "loss"), unseen),
                battery_fraction=unseen,
            )
        )
        now, joules = now + took, joules + spent
        on_time += now <= round * scenario.period_seconds * (1 + 1e-9)
    return Run(joules, on_time, now <= scenario.deadline_seconds)


def judge(card: Scorecard, name: str, tables: list[Table], seeds: int) -> list[Run]:
    runs, ratios = [], []
    for stream, table in enumerate(tables):
        knew = play(table, None)
        runs += [play(table, np.random.default_rng([stream, seed])) for seed in range(seeds)]
        ratios += [run.joules / knew.joules for run in runs[-seeds:]]
    card.at_most(f"{name}: mean energy over that of one that knew", np.mean(ratios), 1.08)
    card.note("  in the worst run", max(ratios))
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--bofl", type=Path, required=True, help="the folder with AGX/ and TX2/")
    parser.add_argument("--zeus", type=Path, help="a CSV file of power limits: one seed a table")
    parser.add_argument("--seeds", type=int, default=20)
    arguments, card = parser.parse_args(), Scorecard()
    try:
        bofl = read_bofl(arguments.bofl)
        zeus = read_zeus(arguments.zeus) if arguments.zeus else []
    except (OSError, KeyError, ValueError) as error:
        parser.exit(2, f"cannot read the tables: {error!r}\n")
    runs = [run for table in bofl for run in judge(card, table.name, [table], arguments.seeds)]
    runs += judge(card, f"V100, {len(zeus)} tables", zeus, 1) if zeus else []
    met = np.mean([run.met_deadline for run in runs])
    card.at_least(f"runs that met the deadline, of {len(runs)}", met, 0.99)
    card.at_least("rounds on time", np.mean([run.rounds_on_time for run in runs]) / ROUNDS, 0.99)
    card.finish()


if __name__ == "__main__":
    main()
