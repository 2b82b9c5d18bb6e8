"""The size of a long run's report, and what advice and polling the live page cost."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from fedjoule_orchestrator._advice import run_advice
from fedjoule_orchestrator._ledger import read_ledger
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_orchestrator._page import respond

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from support.ledgers import MadeUpRun
from support.scorecard import Scorecard, median_seconds

POLLS = 15


def poll_costs(state: Path, devices: int, rounds: int) -> tuple[float, float, int]:
    """CPU seconds for a poll after a new round, seconds for one with no news, and bytes sent."""
    run = MadeUpRun("run", devices, rounds).write(state, done=rounds - POLLS, state="running")
    fleet = [{"id": id, "connected": True, "energy_source": "emulated"} for id in run.joules]
    live = {"run_id": "run", "devices": fleet}

    def poll(stamps: dict[str, str]) -> bytes:
        return respond(state, live, "/api/state", stamps)[2]

    stamps, times = json.loads(poll({}))["stamps"], []
    with closing(Ledger(state)) as ledger:
        for round in range(rounds - POLLS + 1, rounds + 1):
            ledger.commit(*run.round(round))
            began_at = time.process_time()
            body = poll(stamps)
            times.append(time.process_time() - began_at)
            stamps = json.loads(body)["stamps"]
            assert json.loads(body)["view"]["summary"]["rounds_completed"] == round
        return statistics.median(times), median_seconds(lambda: poll(stamps), POLLS), len(body)


def advice_seconds(state: Path) -> float:
    """On the CPU, with the policies loaded."""
    with read_ledger(state) as ledger:
        (run,) = ledger.runs()
        began_at = time.process_time()
        assert run_advice(ledger, run).tried
        return time.process_time() - began_at


def start_seconds() -> float:
    """On the CPU, for the imports without which `fedjoule run` cannot begin."""
    code = "import time, fedjoule_cli._processes.training; print(time.process_time())"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def main() -> None:
    card = Scorecard()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        costs = {}
        for devices, rounds in ((100, 100), (100, 1000), (1000, 100)):
            state = folder / f"{devices}x{rounds}"
            news, quiet, size = costs[devices, rounds] = poll_costs(state, devices, rounds)
            label = f"{devices:,} devices, {rounds:,} rounds"
            card.note(f"poll after a round, {label}", 1e3 * news, "ms")
            card.note(f"poll with no news, {label}", 1e3 * quiet, "ms")
            card.note(f"answer after a round, {label}", size / 1e3, "kB")
        advice = {devices: advice_seconds(folder / f"{devices}x100") for devices in (100, 1000)}
        for devices, seconds in advice.items():
            card.note(f"advice, {devices:,} devices", 1e3 * seconds, "ms")
        share = advice[100] / start_seconds()
        card.at_most("advice, 100 devices, against starting a run", share, 0.25, "x")
        base = costs[100, 100][0]
        card.at_most("poll, 1,000 rounds against 100", costs[100, 1000][0] / base, 2, "x")
        card.at_most("poll, 1,000 devices against 100", costs[1000, 100][0] / base, 15, "x")

        report = folder / "report.html"
        command = [
            sys.executable,
            "-m",
            "fedjoule_cli",
            "report",
            folder / "100x1000",
            "--out",
            report,
        ]
        seconds = median_seconds(
            lambda: subprocess.run(command, check=True, capture_output=True), 1
        )
        card.note("writing the report, 100 devices, 1,000 rounds", seconds, "s")
        card.at_most("its size, with every round's timeline", report.stat().st_size / 1e6, 10, "MB")
    card.finish()


if __name__ == "__main__":
    main()
