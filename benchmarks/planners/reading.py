"""How the time and memory to read a device list or a trace grow, up to a million rows.

The sizes take turns, so that a drift in the machine's speed cancels. Memory is measured in a new
process for each file.

    python benchmarks/planners/reading.py [--rows 1000000]
"""

import argparse
import csv
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np

import fedjoule
from fedjoule._files.trace import load_trace

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

SCENARIO = Path(__file__).parents[2] / "examples" / "paper" / "scenario.toml"
TRACE_ROUNDS = 100
MAX_GROWTH = 15
TURNS = 3
# The header, a row's format, the delimiter, the decimal mark and the encoding.
FORMS = {
    "plain numbers": (
        "id,distance,samples,max_frequency,max_power,update_size",
        "d{0},{1:.2f},{2:.0f},{3:.4f}e9,{4:.2f}e-3,{5:.2f}e6",
        (",", ".", "utf-8"),
    ),
    "units in cells": (
        "id,distance,samples,max_frequency,max_power,update_size",
        "d{0},{1:.2f} m,{2:.0f},{3:.4f} GHz,{4:.2f} dBm,{5:.2f} Mbit",
        (",", ".", "utf-8"),
    ),
    "spreadsheet": (
        "ID,Distance [m],Samples,Max Frequency (GHz),Max Power (dBm),Update Size (Mbit)",
        "gerät-{0},{1:.2f},{2:.0f},{3:.3f},{4:.2f},{5:.2f}",
        (";", ",", "utf-16"),
    ),
    "trace": ("round,id,gain,slowdown", "{6},device-{7},-{1:.2f} dB,{3:.2f}", (",", ".", "utf-8")),
}


def write_file(path: Path, form: str, rows: int) -> None:
    header, row_format, (delimiter, mark, encoding) = FORMS[form]
    marks = str.maketrans({",": delimiter, ".": mark})
    values = np.random.default_rng(0).uniform((50, 300, 1, 3, 1), (150, 3000, 3, 23, 9), (rows, 5))
    devices = rows // TRACE_ROUNDS
    lines = (
        row_format.format(row, *numbers, row // devices + 1, row % devices)
        for row, numbers in enumerate(values.tolist())
    )
    path.write_text("\n".join([header, *lines, ""]).translate(marks), encoding)


def peak_megabytes() -> float:
    """Unlike ru_maxrss, Linux's VmHWM does not start from the parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def reader(path: Path, form: str, rows: int) -> Callable[[], int]:
    """A function that reads the file, and counts what it got."""
    if form != "trace":
        return lambda: len(fedjoule.load_scenario(SCENARIO, devices=path).devices)
    ids = [f"device-{row}" for row in range(rows // TRACE_ROUNDS)]
    scenario = fedjoule.load_scenario(SCENARIO).replace(id=ids, distance=100, rounds=TRACE_ROUNDS)
    return lambda: load_trace(path, scenario).gain.size


def memory_here(path: str, form: str, rows: int) -> tuple[float, float]:
    read, before = reader(Path(path), form, rows), peak_megabytes()
    assert read() == rows
    return peak_megabytes() - before, peak_megabytes()


def memory_apart(path: Path, form: str, rows: int) -> list[float]:
    """The megabytes that reading adds to the peak, and the peak."""
    command = [sys.executable, __file__, "--rows", str(rows), "--read", str(path), form]
    return json.loads(subprocess.check_output(command))


def cpu_seconds(work: Callable[[], object], repeats: int = 1) -> float:
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


def split_only(path: Path, form: str) -> None:
    delimiter, _, encoding = FORMS[form][2]
    with path.open(encoding=encoding, newline="") as file:
        for _ in csv.reader(file, delimiter=delimiter):
            pass


def score(form: str, largest: int, folder: Path, card: Scorecard) -> None:
    repeats = {largest // 100: 30, largest // 10: 5, largest: 1}
    paths = {rows: folder / f"{rows}.csv" for rows in repeats}
    for rows, path in paths.items():
        write_file(path, form, rows)
    memory = {rows: memory_apart(path, form, rows) for rows, path in paths.items()}
    readers = {rows: reader(path, form, rows) for rows, path in paths.items()}
    turns = [{n: cpu_seconds(readers[n], repeats[n]) for n in repeats} for _ in range(TURNS)]
    for few, many in pairwise(repeats):
        name = f"{form}, {few:,} to {many:,} rows"
        growth = statistics.median(turn[many] / turn[few] for turn in turns)
        card.at_most(f"{name}: time", growth, MAX_GROWTH, "x")
        card.at_most(f"{name}: added memory", memory[many][0] / memory[few][0], MAX_GROWTH, "x")
    name = f"{form}, {largest:,} rows"
    seconds = statistics.median(turn[largest] for turn in turns)
    card.at_most(f"{name}: peak of the process", memory[largest][1], 1000, "MB")
    card.note(f"{name}: time", seconds, "s")
    floor = cpu_seconds(lambda: split_only(paths[largest], form))
    card.note(f"{name}: over csv.reader alone", seconds / floor, "x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="a multiple of 10,000")
    parser.add_argument("--read", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.read:
        print(json.dumps(memory_here(*arguments.read, arguments.rows)))
        return
    card = Scorecard()
    with tempfile.TemporaryDirectory() as folder:
        for form in FORMS:
            score(form, arguments.rows, Path(folder), card)
    card.finish()


if __name__ == "__main__":
    main()
