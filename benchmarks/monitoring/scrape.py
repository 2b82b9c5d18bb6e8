"""The time of a scrape over HTTP, against the number of devices and of rounds.

The ledger, registry and server are real. Devices and rounds are made up, with every series filled.
"""

import asyncio
import statistics
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from support.fakes.staged_orchestrator import Stage, staged
from support.scorecard import Scorecard

SCRAPES = 100
# What "does not grow" allows for noise.
SAME = 1.15
# Devices, rounds, and whether only totals are exported.
CASES = {
    "100 devices": (100, 10, False),
    "100 devices after 1,000 rounds": (100, 1000, False),
    "1,000 devices": (1000, 10, False),
    "1,000 devices, totals": (1000, 10, True),
}


async def fill(stage: Stage, devices: int, rounds: int) -> None:
    for number in range(devices):
        await stage.connect(id := f"device-{number}", meters_standby=True)
        stage.registry.connected[id].power_watts = 2.7
    # One run that has ended, and one in progress.
    for run_id, states in {"past": ["completed"], "present": []}.items():
        stage.set_run("running", run_id)
        for round in range(1, rounds + 1):
            stage.play_round(round, run_id=run_id)
        for state in states:
            stage.set_run(state, run_id)


def scrape_seconds(stage: Stage) -> float:
    started = time.perf_counter()
    stage.get("/metrics", **{"Accept-Encoding": "gzip"})
    return time.perf_counter() - started


async def measure(folder: Path, card: Scorecard) -> None:
    async with AsyncExitStack() as stack:
        stages = {}
        for number, (name, (devices, rounds, totals)) in enumerate(CASES.items()):
            opening = staged(folder / str(number), metrics_totals=totals)
            stages[name] = stage = await stack.enter_async_context(opening)
            await fill(stage, devices, rounds)
            first_seconds = await asyncio.to_thread(scrape_seconds, stage)
            card.note(
                f"{name}: the one scrape that adds up an ended run", 1e3 * first_seconds, "ms"
            )
            card.note(f"{name}: series", len((await stage.scrape()).samples))
        # The cases take turns, so that a busy spell falls on all alike.
        times: dict[str, list[float]] = {name: [] for name in stages}
        for _ in range(SCRAPES):
            for name, stage in stages.items():
                times[name].append(await asyncio.to_thread(scrape_seconds, stage))
    for name, seconds in times.items():
        card.note(f"{name}: median scrape", 1e3 * statistics.median(seconds), "ms")
    small, long, large, _ = map(statistics.median, times.values())
    card.at_most("scrape time, 1,000 devices over 100", large / small, 15, "x")
    card.at_most("scrape time, 1,000 rounds over 10", long / small, SAME, "x")


if __name__ == "__main__":
    scorecard = Scorecard()
    with tempfile.TemporaryDirectory() as temporary:
        asyncio.run(measure(Path(temporary), scorecard))
    scorecard.finish()
