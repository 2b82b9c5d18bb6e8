"""What a researcher waits for: the command's start-up, a long sweep, and a huge plan as JSON.

- Start-up: `fedjoule plan` on three devices over `python -c "import scipy.optimize"`, as whole
  processes, by the wall clock.
- Sweeps: `fedjoule.sweep` over 1,000 points, over 1,000 calls of `fedjoule.plan` on the same
  scenarios, built beforehand. By CPU time.
- JSON: the peak resident size of `fedjoule plan --json` on a CSV file of 10^6 devices.

The two sides of a ratio take turns, and the figure is the median ratio.
"""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import fedjoule

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

SCENARIO = Path(__file__).parents[2] / "examples" / "paper" / "scenario.toml"
PLAN = [Path(sys.executable).with_name("fedjoule"), "plan", SCENARIO]
SWEEPS: dict[str, dict[str, list[Any]]] = {
    "deadline": {"deadline": np.linspace(150, 600, 1000).tolist()},
    "power": {"max_power": np.linspace(2e-3, 0.1, 1000).tolist()},
    "distances": {"distance": np.linspace([20, 40, 60], [100, 150, 200], 1000).tolist()},
    "deadline by power, with units": {
        "deadline": [f"{1.1 + step / 20:g}x" for step in range(40)],
        "max_power": [f"{step} mW" for step in range(1, 26)],
    },
}


def seconds(work: Callable[[], object], clock: Callable[[], float]) -> float:
    start = clock()
    work()
    return clock() - start


def start_up_ratio() -> float:
    def run(command: list[Any]) -> float:
        return seconds(
            lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL),
            time.perf_counter,
        )

    baseline = [sys.executable, "-c", "import scipy.optimize"]
    return statistics.median(run(PLAN) / run(baseline) for _ in range(9))


def sweep_ratio(policy: str, axes: dict[str, list[Any]]) -> float:
    base = fedjoule.load_scenario(SCENARIO)
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]

    def ratio() -> float:
        # Fresh each time, since a scenario caches what a plan works out.
        scenarios = [base.replace(**point) for point in points]
        bare: list[float] = []
        swept: list[dict[str, Any]] = []
        bare_seconds = seconds(
            lambda: bare.extend(fedjoule.plan(each, policy).energy_joules for each in scenarios),
            time.process_time,
        )
        sweep_seconds = seconds(
            lambda: swept.extend(fedjoule.sweep(base, policy, **axes)), time.process_time
        )
        assert [record["energy_joules"] for record in swept] == bare
        return sweep_seconds / bare_seconds

    return statistics.median(ratio() for _ in range(5))


def million_as_json() -> tuple[float, float]:
    """Peak megabytes and CPU seconds."""
    with tempfile.TemporaryDirectory() as directory:
        fleet = Path(directory, "fleet.csv")
        with fleet.open("w") as file:
            file.write("id,distance,samples\n")
            for row in range(10**6):
                file.write(f"device-{row},{50 + row % 15013 / 100:.2f},{500 + row % 997}\n")
        command = [*PLAN, "--devices", fleet, "--deadline", "1.5x", "--json"]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_maxrss * 1024 / 1e6, usage.ru_utime + usage.ru_stime


def main() -> None:
    card = Scorecard()
    card.at_most("fedjoule plan, over import scipy.optimize", start_up_ratio(), 2, "x")
    for policy, (name, axes) in itertools.product(("joint-tdma", "joint-noma"), SWEEPS.items()):
        card.at_most(f"{policy} sweep of {name}, over plans", sweep_ratio(policy, axes), 1.5, "x")
    megabytes, cpu_seconds = million_as_json()
    card.at_most("fedjoule plan --json on 10^6 devices, peak memory", megabytes, 1000, "MB")
    card.note("fedjoule plan --json on 10^6 devices, CPU time", cpu_seconds, "s")
    card.finish()


if __name__ == "__main__":
    main()
