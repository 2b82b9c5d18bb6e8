"""How the time and memory to read a device list or a trace grow, up to a million rows.

Each read runs in a process of its own, so that its peak memory is its own.

    python benchmarks/reading.py [--rows 1000000]
"""

import argparse
import csv
import json
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fedjoule
from fedjoule._files.trace import load_trace
from scorecard import Scorecard, median_seconds

SCENARIO = Path(__file__).parents[1] / "examples" / "paper" / "scenario.toml"
TRACE_ROUNDS = 100
MAX_GROWTH = 15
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


class Reading(NamedTuple):
    seconds: float
    added_megabytes: float
    peak_megabytes: float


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


def read_here(path: str, form: str, rows: int) -> Reading:
    scenario = fedjoule.load_scenario(SCENARIO)
    if form == "trace":
        ids = [f"device-{row}" for row in range(rows // TRACE_ROUNDS)]
        scenario = scenario.replace(id=ids, distance=100, rounds=TRACE_ROUNDS)
    before, times = peak_megabytes(), []
    for _ in range(3 if rows > 100_000 else 7):
        start = time.process_time()
        if form == "trace":
            count = load_trace(path, scenario).gain.size
        else:
            count = len(fedjoule.load_scenario(SCENARIO, devices=path).devices)
        times.append(time.process_time() - start)
        assert count == rows
        if len(times) == 1:
            peak = peak_megabytes()
    return Reading(statistics.median(times), peak - before, peak)


def read_apart(path: Path, form: str, rows: int) -> Reading:
    command = [sys.executable, __file__, "--rows", str(rows), "--read", str(path), form]
    return Reading(*json.loads(subprocess.check_output(command)))


def split_only(path: Path, form: str) -> None:
    delimiter, _, encoding = FORMS[form][2]
    with path.open(encoding=encoding, newline="") as file:
        for _ in csv.reader(file, delimiter=delimiter):
            pass


def score(form: str, largest: int, path: Path, card: Scorecard) -> None:
    readings = {}
    for rows in (largest // 100, largest // 10, largest):
        write_file(path, form, rows)
        readings[rows] = read_apart(path, form, rows)
    for (few, small), (many, large) in pairwise(readings.items()):
        name = f"{form}, {few:,} to {many:,} rows"
        card.at_most(f"{name}: time", large.seconds / small.seconds, MAX_GROWTH, "x")
        growth = large.added_megabytes / small.added_megabytes
        card.at_most(f"{name}: added memory", growth, MAX_GROWTH, "x")
    name, last = f"{form}, {largest:,} rows", readings[largest]
    card.at_most(f"{name}: peak of the process", last.peak_megabytes, 1000, "MB")
    card.note(f"{name}: time", last.seconds, "s")
    floor = median_seconds(lambda: split_only(path, form), repeats=3)
    card.note(f"{name}: over csv.reader alone", last.seconds / floor, "x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="a multiple of 10,000")
    parser.add_argument("--read", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.read:
        print(json.dumps(read_here(*arguments.read, arguments.rows)))
        return
    card = Scorecard()
    with tempfile.TemporaryDirectory() as folder:
        for form in FORMS:
            score(form, arguments.rows, Path(folder) / "rows.csv", card)
    card.finish()


if __name__ == "__main__":
    main()
