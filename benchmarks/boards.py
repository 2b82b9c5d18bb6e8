"""Flat out, the paper's cubic plan and ours, all costed on boards' measured tables.

    python benchmarks/boards.py BOARDS.csv [--slack 3]

The file has the columns board, frequency_mhz, busy_watts, idle_watts and throughput, one row for
each clock. Where throughput is empty, speed is taken to follow the clock. A board has one idle
power in our model, so it gets the mean of its rows.

Each board trains for a minute a round at its fastest, with `slack` times that allowed. Its upload
is too small to count. The paper's plan is `joint-tdma` on a cubic CPU fitted at the board's highest
clock. The board then runs at its lowest clock that is no less than the plan's, as cpufreq would,
until the work is done. Every figure is modelled from the table, as a share of flat out.
"""

import argparse
import csv
import statistics
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import fedjoule
from fedjoule import OperatingPoint, Plan, Scenario
from scorecard import Scorecard

ROUND_SECONDS = 60


class Board(NamedTuple):
    name: str
    idle_watts: float
    points: list[OperatingPoint]


def read_boards(path: Path) -> list[Board]:
    points, idle_watts = defaultdict(list), defaultdict(list)
    with path.open(newline="", encoding="utf-8-sig") as file:
        reader = csv.DictReader(file, restval="")
        for row in reader:
            try:
                megahertz = float(row["frequency_mhz"])
                speed = float(row["throughput"] or megahertz)
                point = OperatingPoint(megahertz * 1e6, float(row["busy_watts"]), speed)
                points[row["board"]].append(point)
                idle_watts[row["board"]].append(float(row["idle_watts"]))
            except KeyError as error:
                raise ValueError(f"it has no column {error}") from error
            except ValueError as error:
                raise ValueError(f"line {reader.line_num}: {error}") from error
    if not points:
        raise ValueError("it lists no boards")
    return [Board(name, statistics.mean(idle_watts[name]), sorted(points[name])) for name in points]


def make_scenario(board: Board, slack: float, **cpu: Any) -> Scenario:
    return Scenario.from_arrays(
        id=[board.name],
        rounds=10,
        local_steps=1,
        deadline=10 * ROUND_SECONDS * slack + 1,
        samples=ROUND_SECONDS * max(point.samples_per_second for point in board.points),
        update_size="1 kbit",
        bandwidth="20 MHz",
        noise="-95 dBm",
        gain="-70 dB",
        max_power="100 mW",
        idle_power=board.idle_watts,
        **cpu,
    )


def cubic_plan(board: Board, slack: float) -> Plan:
    top = board.points[-1]
    return fedjoule.plan(
        make_scenario(
            board,
            slack,
            flops_per_sample=top.frequency_hertz / top.samples_per_second,
            flops_per_cycle=1,
            max_frequency=top.frequency_hertz,
            capacitance=(top.power_watts - board.idle_watts) / top.frequency_hertz**3,
        )
    )


def compare(card: Scorecard, board: Board, slack: float) -> None:
    cubic = cubic_plan(board, slack)
    predicted = cubic.compute_joules / Plan.build(cubic.scenario).compute_joules
    card.note(f"{board.name}, above-idle: what the cubic law predicts", predicted)
    wanted_hertz = cubic.frequency_hertz[0, 0] * (1 - 1e-9)
    hertz = min(p.frequency_hertz for p in board.points if p.frequency_hertz >= wanted_hertz)
    for objective in ("above-idle", "total"):
        real = make_scenario(board, slack, operating_points=board.points, objective=objective)
        flat_out = fedjoule.plan(real, "min-delay-tdma").objective_joules
        theirs = Plan.build(real, frequency_hertz=hertz)
        ours, place = fedjoule.plan(real, "joint-tdma"), f"{board.name}, {objective}"
        late = any(fault.constraint == "deadline" for fault in fedjoule.verify(theirs))
        share = theirs.objective_joules / flat_out
        card.note(f"{place}: flat out", flat_out, "J")
        card.note(f"{place}: the paper's plan, at {hertz / 1e6:.0f} MHz{', late' * late}", share)
        clocks = ours.frequency_hertz[0, ours.compute_seconds[0] > 0] / 1e6
        card.at_most(
            f"{place}: ours, at {' and '.join(f'{clock:.0f}' for clock in clocks)} MHz",
            round(ours.objective_joules / flat_out, 6),
            1 if late else min(round(share, 6), 1),
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("boards", type=Path, help="a CSV file of measured boards")
    parser.add_argument("--slack", type=float, default=3, help="the deadline over flat out")
    arguments, card = parser.parse_args(), Scorecard()
    try:
        for board in read_boards(arguments.boards):
            compare(card, board, arguments.slack)
    except (OSError, ValueError, fedjoule.FedjouleError) as error:
        parser.exit(2, f"{arguments.boards}: {error}\n")
    card.finish()


if __name__ == "__main__":
    main()
