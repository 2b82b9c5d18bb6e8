"""What a run pays for having no scenario: its energy over that of the same run with a true one.

Three emulated devices train for 20 rounds as real processes, with a deadline of about three times
the shortest run. Energy is emulated. The devices draw no idle power, which would hide any waste.
With the scenario, the agents report their true specs. Without it, the model's size is never told,
and the work that the agents report is true, twice the truth, or half of it. The app reports
no progress, so nothing is corrected within a round.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.cluster import IDS, Cluster, write_tiny_scenario
from support.scorecard import Scorecard

APP = Path(__file__).parent / "transport_app"
ROUNDS, PERIOD_SECONDS = 20, 2.0
WEIGHTS, FLOPS_PER_SAMPLE = 2000, 5e6
CONFIG = f"num-server-rounds={ROUNDS} weights={WEIGHTS}"


def write_scenario(path: Path, work: float) -> Path:
    training = {
        "flops_per_sample": work * FLOPS_PER_SAMPLE,
        "update_size": f"{4 * WEIGHTS + 250} B",
    }
    return write_tiny_scenario(path, rounds=ROUNDS, period=PERIOD_SECONDS, training=training)


def run(cluster: Cluster, *options: object) -> dict[str, Any]:
    reach = ("--orchestrator", cluster.address, "--insecure", "--json")
    arguments = ("run", cluster.app, "--run-config", CONFIG, *options, *reach)
    result: dict[str, Any] = cluster.spawn("run", "fedjoule", *arguments).result()
    return result


def main() -> None:
    card, true_joules = Scorecard(), 0.0
    for name, work in (("true work", 1.0), ("twice the work", 2.0), ("half the work", 0.5)):
        with tempfile.TemporaryDirectory() as folder:
            truth = write_scenario(Path(folder, "truth.toml"), 1.0)
            with Cluster(folder, write_scenario(Path(folder, "told.toml"), work), APP) as cluster:
                cluster.serve()
                for id in IDS:
                    cluster.agent(id, "--emulate-actual", truth)
                cluster.wait_for_devices()
                if not true_joules:
                    # A stall of the host hurries a run, so the better of two is the baseline.
                    runs = [run(cluster, "--scenario", truth) for _ in range(2)]
                    true_joules = min(each["energy_joules"] for each in runs)
                    card.note("with a true scenario", true_joules, "J")
                result = run(cluster, "--deadline", f"{ROUNDS * PERIOD_SECONDS} s")
        share = result["duration_seconds"] / result["deadline_seconds"]
        card.at_most(f"agents report {name}: time over the deadline", share, 1.0)
        card.at_most(
            "  energy over the true scenario's", result["energy_joules"] / true_joules, 1.15
        )
    card.finish()


if __name__ == "__main__":
    main()
