"""The memory of an agent and of its worker, with the demo's app.

    python benchmarks/rounds/memory.py

The demo's three emulated devices train as real processes, over mutual TLS. Each figure is the
largest among them of the kernel's peak resident size, so shared pages count in both processes.
"""

import sys
import tempfile
from pathlib import Path

import psutil

from scale import MEGABYTE, peak_bytes

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.cluster import Cluster, descendants
from support.programs import run_command
from support.scorecard import Scorecard


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        scenario, certs = folder / "scenario.toml", folder / "certs"
        run_command("fedjoule", "init", folder)
        run_command("fedjoule", "certs", "init", "--certs", certs, "--scenario", scenario)
        with Cluster(folder, scenario, folder / "app") as cluster:
            cluster.security = ["--certs", certs]
            assert not cluster.start().run()["short_of_devices"]
            agents = [peak_bytes(psutil.Process(agent.pid)) for agent in cluster.agents.values()]
            workers = [sum(map(peak_bytes, descendants(a))) for a in cluster.agents.values()]
    assert all(workers)
    card = Scorecard()
    card.at_most("an agent alone", max(agents) / MEGABYTE, 80, "MB")
    card.note("its worker", max(workers) / MEGABYTE, "MB")
    together = max(map(sum, zip(agents, workers, strict=True)))
    card.at_most("an agent and its worker", together / MEGABYTE, 160, "MB")
    card.finish()


if __name__ == "__main__":
    main()
