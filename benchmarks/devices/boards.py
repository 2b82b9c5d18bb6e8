"""Flat out, the paper's cubic plan and ours, all costed on boards' measured tables.

    python benchmarks/devices/boards.py [BOARDS.csv] [--bofl BOFL] [--zeus POWER.csv] [--slack 3]

The file has the columns board, frequency_mhz, busy_watts, idle_watts and throughput, one row for
each clock. Where throughput is empty, speed is taken to follow the clock. A board has one idle
power in our model, so it gets the mean of its rows.

Each board trains for a minute a round at its fastest, with `slack` times that allowed. Its upload
is too small to count. The paper's plan is `joint-tdma` on a cubic CPU fitted at the board's highest
clock. The board then runs at its lowest clock that is no less than the plan's, as cpufreq would,
until the work is done. Every figure is modelled from the table, as a share of flat out.

The Jetsons' and the GPU's tables are those of search.py. Neither gives an idle power.
A Jetson's least power stands in for it, and the paper's plan moves its CPU's clock alone. The GPU
has only a figure in total, which is the mean over its tables.
"""

import argparse
import csv
import statistics
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import fedjoule
from fedjoule import OperatingPoint, Plan, Scenario
from fedjoule._model import point_at
from published_tables import Table, read_bofl, read_zeus

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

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


def board_of(table: Table, idle_watts: float) -> Board:
    scale = 1000 / table.top_speed
    points = (point_at(s, watts, speed * scale) for s, speed, watts in table.truth.values())
    return Board(table.name, idle_watts, sorted(points))


def compare_limits(card: Scorecard, tables: list[Table], slack: float) -> None:
    shares = []
    for table in tables:
        board = board_of(table, 0.0)
        real = make_scenario(board, slack, operating_points=board.points, objective="total")
        highest = max(range(len(board.points)), key=lambda i: board.points[i].power_limit_watts)
        flat_out = Plan.build(real, operating_point=highest)
        shares.append(fedjoule.plan(real).energy_joules / flat_out.energy_joules)
    card.at_most(f"GPU, total: ours, the mean of {len(tables)} tables", statistics.mean(shares), 1)
    card.note("  on the best table", min(shares))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("boards", type=Path, nargs="?", help="a CSV file of measured boards")
    parser.add_argument("--bofl", type=Path, help="the folder that holds AGX/ and TX2/")
    parser.add_argument("--zeus", type=Path, help="a CSV file of power limits")
    parser.add_argument("--slack", type=float, default=3, help="the deadline over flat out")
    arguments, card = parser.parse_args(), Scorecard()
    if not (arguments.boards or arguments.bofl or arguments.zeus):
        parser.error("give BOARDS.csv, --bofl or --zeus")
    try:
        boards = read_boards(source) if (source := arguments.boards) else []
        if source := arguments.bofl:
            boards += [board_of(table, table.least_watts) for table in read_bofl(source)]
        gpus = read_zeus(source) if (source := arguments.zeus) else []
        source = "a table"
        for board in boards:
            compare(card, board, arguments.slack)
        if gpus:
            compare_limits(card, gpus, arguments.slack)
    except (KeyError, OSError, ValueError, fedjoule.FedjouleError) as error:
        parser.exit(2, f"{source}: {error}\n")
    card.finish()


if __name__ == "__main__":
    main()
