"""Peak memory, in copies of a 100 MB model of ten layers, with ten devices.

    python benchmarks/rounds/large_models.py [--devices N] [--compression MODE]

Each figure is a process's peak resident memory, less its peak in the same run with an empty model.
The agents are real and emulated, and their app only adds a number to each weight.
"""

import argparse
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from scale import APP, Cluster, peak_bytes

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard
from transport import IDS, write_unlimited_scenario

MODEL_BYTES, LAYERS, ROUNDS = 100_000_000, 10, 3
TARGETS = {"agent and worker": 4.5, "serve": 2.0, "run": 15.0}


def peaks(cluster: Cluster, weights: int, compression: str) -> dict[str, int]:
    run = cluster.start_run(
        *("--policy", "min-delay-tdma", "--wait", "300 s", "--quorum", 1),
        *("--compression", compression),
        config={"devices": len(cluster.agents), "weights": weights, "layers": LAYERS},
    )
    run_bytes = 0
    with suppress(psutil.NoSuchProcess, FileNotFoundError):
        while run.poll() is None:
            run_bytes = max(run_bytes, peak_bytes(psutil.Process(run.pid)))
            time.sleep(0.05)
    run.result()
    agents = [psutil.Process(agent.pid) for agent in cluster.agents.values()]
    return {
        "agent and worker": max(sum(map(peak_bytes, [a, *a.children()])) for a in agents),
        "serve": peak_bytes(psutil.Process(cluster.orchestrator.pid)),
        "run": run_bytes,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--devices", type=int, default=10, choices=range(1, len(IDS) + 1))
    parser.add_argument("--compression", choices=("none", "lossless", "auto"), action="append")
    options, card = parser.parse_args(), Scorecard()
    for compression in options.compression or ("none", "auto"):
        with tempfile.TemporaryDirectory() as scratch:
            scenario = write_unlimited_scenario(Path(scratch, "s.toml"), options.devices, ROUNDS)
            with Cluster(scratch, scenario, APP) as cluster:
                cluster.start(IDS[: options.devices], "--lease", "20 s")
                empty = peaks(cluster, LAYERS, compression)
                full = peaks(cluster, MODEL_BYTES // 4, compression)
        for name, target in TARGETS.items():
            copies = (full[name] - empty[name]) / MODEL_BYTES
            if compression == "none":
                card.at_most(f"{name}, no compression", copies, target, "x")
            else:
                card.note(f"{name}, compression {compression}", copies, "x")
    card.finish()


if __name__ == "__main__":
    main()
