"""One orchestrator with 100 and 1,000 agents, and its memory over 1,000 rounds.

    python benchmarks/rounds/scale.py [--only fleet|soak] [--devices N] [--tls]

`serve` and `run` are the real commands with their defaults. The agents share a few processes
(crowd.py), and their CPUs and links take no time. The model has 100 kB. A round is timed in the
ServerApp, from one aggregated model to the next.
"""

import argparse
import json
import re
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.cluster import Cluster, Process, wait_for, write_tiny_scenario
from support.programs import BIN, run_command
from support.scorecard import Scorecard

HERE = Path(__file__).parent
APP = HERE / "transport_app"
WEIGHTS = 25_000
FLEET_ROUNDS = 8
SOAK_DEVICES, SOAK_ROUNDS = 20, 1000
AGENTS_PER_PROCESS = 500
LEAST_PROCESSES = 2
MEGABYTE = 1e6


class Release(NamedTuple):
    commands: Path
    crowd: Path


TODAY = Release(BIN, HERE / "crowd.py")


class Sample(NamedTuple):
    """After that many rounds. `serve` includes its policy's process."""

    rounds: int
    serve_bytes: int
    run_bytes: int
    serve_cpu_seconds: float


class Measured(NamedTuple):
    round_seconds: float
    samples: list[Sample]
    peak_bytes: int

    @property
    def cpu_seconds_a_round(self) -> float:
        first = next(sample for sample in self.samples if sample.rounds)
        last = next(s for s in self.samples if s.rounds == self.samples[-1].rounds)
        return (last.serve_cpu_seconds - first.serve_cpu_seconds) / (last.rounds - first.rounds)


@contextmanager
def crowded_cluster(
    devices: int, rounds: int, tls: bool, release: Release = TODAY, weights: int = WEIGHTS
) -> Iterator[Cluster]:
    """All agents dial at once, as after a power cut."""
    with tempfile.TemporaryDirectory() as scratch:
        scenario = write_tiny_scenario(
            Path(scratch, "scenario.toml"),
            [f"d{number}" for number in range(devices)],
            rounds,
            period=600,
            training={"flops_per_sample": 1, "update_size": 32 * weights},
            channel={"bandwidth": "1000 GHz", "noise": "-100 dBm"},
        )
        with Cluster(scratch, scenario, APP, env={"GRPC_VERBOSITY": "NONE"}) as cluster:
            cluster.commands = release.commands
            certs = [Path(scratch, "certs")] if tls else []
            for folder in certs:
                run_command("fedjoule", "certs", "init", "--certs", folder, "--scenario", scenario)
                cluster.security = ["--certs", folder]
            cluster.serve()
            processes = max(devices // AGENTS_PER_PROCESS, LEAST_PROCESSES)
            for first in range(processes):
                crowd = [release.crowd, scenario, APP, cluster.address, first, processes]
                cluster.agents[f"crowd {first}"] = cluster.spawn("crowd", "python", *crowd, *certs)
            yield cluster


def peak_bytes(process: psutil.Process) -> int:
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def own_bytes(process: psutil.Process) -> int:
    """Without pages of files, which the kernel may drop, and so hide a growth."""
    memory = process.memory_info()
    return memory.rss - memory.shared


def follow(serve: psutil.Process, run: Process, rounds: int) -> tuple[list[Sample], int]:
    samples, peak, done, family = [], 0, 0, [serve]
    with run.log_path.open() as log, suppress(psutil.NoSuchProcess, FileNotFoundError):
        while run.poll() is None and done < rounds:
            time.sleep(0.05)
            done = max([done, *map(int, re.findall(r"round (\d+)/", log.read()))])
            family = family if len(family) > 1 else [serve, *serve.children()]
            samples.append(
                Sample(
                    done,
                    sum(map(own_bytes, family)),
                    own_bytes(psutil.Process(run.pid)),
                    sum(sum(process.cpu_times()[:2]) for process in family),
                )
            )
            peak = max(peak, sum(map(peak_bytes, family)))
    return samples, peak


def measure(
    devices: int, rounds: int, tls: bool, release: Release = TODAY, weights: int = WEIGHTS
) -> Measured:
    with crowded_cluster(devices, rounds, tls, release, weights) as cluster:
        serve = cluster.orchestrator
        wait_for(lambda: serve.log.count(" connected\n") >= devices, 300, "the agents")
        run = cluster.start_run(
            "--policy", "min-delay-tdma", config={"devices": devices, "weights": weights}
        )
        samples, peak = follow(psutil.Process(serve.pid), run, rounds)
        result = run.result()
        delivered = [len(round["devices"]) for round in result["rounds"]]
        assert delivered == [devices] * rounds and not result["short_of_devices"], run.log
        times = re.search(r"round seconds: (\[.*\])", run.log)
        assert times, run.log
        return Measured(statistics.median(json.loads(times[1])), samples, peak)


def score_fleet(card: Scorecard, devices: int, tls: bool) -> None:
    sizes = {count: measure(count, FLEET_ROUNDS, tls) for count in (devices // 10, devices)}
    for count, measured in sizes.items():
        card.note(f"round, {count:,} agents", measured.round_seconds, "s")
        card.note("  the orchestrator's CPU time in it", measured.cpu_seconds_a_round, "s")
    few, many = sizes.values()
    growth = many.round_seconds / few.round_seconds
    card.at_most("time per round, with ten times the agents", growth, 15, "x")
    megabytes = many.peak_bytes / MEGABYTE
    card.at_most(f"the orchestrator's peak memory, {devices:,} agents", megabytes, 1000, "MB")
    card.note("  and the heap of `run`", max(s.run_bytes for s in many.samples) / MEGABYTE, "MB")


def score_soak(card: Scorecard, tls: bool) -> None:
    samples = measure(SOAK_DEVICES, SOAK_ROUNDS, tls).samples
    for name, field in (("the orchestrator", "serve_bytes"), ("`run`", "run_bytes")):
        early, late = (
            statistics.median(getattr(s, field) for s in samples if start <= s.rounds < start + 100)
            for start in (100, SOAK_ROUNDS - 100)
        )
        card.note(
            f"heap of {name}, rounds 100 to 200, {SOAK_DEVICES} agents", early / MEGABYTE, "MB"
        )
        card.at_most("  in the last 100 of 1,000 rounds, over that", late / early, 1.05, "x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=("fleet", "soak"))
    parser.add_argument("--devices", type=int, default=1000, help="the larger fleet")
    parser.add_argument("--tls", action="store_true", help="with mutual TLS")
    options, card = parser.parse_args(), Scorecard()
    if options.only != "soak":
        score_fleet(card, options.devices, options.tls)
    if options.only != "fleet":
        score_soak(card, options.tls)
    card.finish()


if __name__ == "__main__":
    main()
