"""What a round costs on our transport, and on a stock SuperLink with SuperNodes.

    python benchmarks/rounds/transport.py [--ours-only]

Both run the same FedAvg app as real processes on loopback, one after the other. A round is timed
in the ServerApp, from one aggregated model to the next. Ours is the median round, with planning,
metering and the ledger in it. Stock Flower's is its fastest, with nothing of fedjoule in it.
"""

import argparse
import json
import re
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np

from fedjoule_orchestrator._ledger.rows import DeviceRoundRow

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.cluster import Cluster, write_tiny_scenario
from support.scorecard import Scorecard
from support.stock_flower import StockFlower

APP = Path(__file__).parent / "transport_app"
FEW, MANY = 3, 20
LARGE_WEIGHTS = 12_500_000
# Devices and weights, with our rounds and stock Flower's.
CASES = {(FEW, 1): (100, 2), (FEW, LARGE_WEIGHTS): (6, 2), (MANY, 1): (100, 2)}
PACED_ROUNDS, PACED_PERIOD_SECONDS = 12, 0.6
IDS = [f"d{number}" for number in range(MANY)]


def round_seconds(log: str) -> list[float]:
    found = re.search(r"round seconds: (\[.*\])", log)
    assert found, log
    return json.loads(found[1])


def write_unlimited_scenario(path: Path, devices: int, rounds: int) -> Path:
    """Devices whose CPUs and links take no time, which leaves the transport."""
    return write_tiny_scenario(
        path,
        IDS[:devices],
        rounds,
        period=60,
        training={"flops_per_sample": 1},
        channel={"bandwidth": "1000 GHz", "noise": "-100 dBm"},
    )


def time_ours(folder: Path) -> dict[tuple[int, int], float]:
    seconds = {}
    with Cluster(folder, write_unlimited_scenario(folder / "all.toml", MANY, 1), APP) as cluster:
        cluster.serve()
        for (devices, weights), (rounds, _) in CASES.items():
            for id in IDS[len(cluster.agents) : devices]:
                cluster.agent(id)
            scenario = write_unlimited_scenario(folder / "run.toml", devices, rounds)
            run = cluster.start_run(
                *("--policy", "min-delay-tdma", "--wait", "300 s", "--strict"),
                scenario=scenario,
                config={"devices": devices, "weights": weights},
            )
            run.result(timeout=400)
            seconds[devices, weights] = statistics.median(round_seconds(run.log))
    return seconds


def lateness_seconds(folder: Path) -> np.ndarray:
    """Of each upload in a run whose slots follow one another closely."""
    scenario = write_tiny_scenario(folder / "run.toml", IDS, PACED_ROUNDS, PACED_PERIOD_SECONDS)
    with Cluster(folder, scenario, APP) as cluster:
        config = {"devices": MANY, "weights": 250}
        result = cluster.start(IDS).run("--wait", "300 s", config=config)
        with cluster.ledger() as ledger:
            parts = list(ledger.rows(DeviceRoundRow, result["run_id"]))
    return np.array([part.lateness_seconds for part in parts], dtype=float)


def time_stock(folder: Path) -> dict[tuple[int, int], float]:
    seconds = {}
    with StockFlower(folder) as flower:
        flower.start_link()
        for (devices, weights), (_, rounds) in CASES.items():
            for id in IDS[len(flower.nodes) : devices]:
                flower.start_node(id, {})
            flower.wait_for_nodes(300)
            config = {"devices": devices, "weights": weights, "num-server-rounds": rounds}
            seconds[devices, weights] = min(round_seconds(flower.log_of_run(APP, config, 600)))
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--ours-only", action="store_true", help="leave stock Flower out")
    ours_only, card = parser.parse_args().ours_only, Scorecard()
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(tempfile.mkdtemp(dir=scratch)) for _ in range(3)]
        ours = time_ours(folders[0])
        card.note(f"ours: empty round, {FEW} devices", 1e3 * ours[FEW, 1], "ms")
        card.at_most(f"ours: empty round, {MANY} devices", 1e3 * ours[MANY, 1], 100, "ms")
        card.note(f"ours: round with a 50 MB model, {FEW} devices", ours[FEW, LARGE_WEIGHTS], "s")
        late_ms = 1e3 * np.percentile(np.abs(lateness_seconds(folders[1])), 95)
        card.at_most(f"upload's start from its grant, {MANY} devices, p95", late_ms, 10, "ms")
        if not ours_only:
            for case, seconds in time_stock(folders[2]).items():
                what, target = ("empty round", 100) if case[1] == 1 else ("50 MB round", 4)
                card.note(f"stock: {what}, {case[0]} devices", seconds, "s")
                card.at_least("  stock over ours", seconds / ours[case], target, "x")
    card.finish()


if __name__ == "__main__":
    main()
