"""The simulator, the readers, the commands and the monitoring, beside the first release's.

Each release runs in a process of its own, with its own benchmark scripts. The two take turns, and
each figure is the median ratio of their CPU times, with those of child processes.
planners/planner_release.py and rounds/rounds_beside_first_release.py do the same for the rest.
"""

import asyncio
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

import numpy as np

import fedjoule

REPOSITORY = Path(__file__).parents[1]
TURNS = 7
ROWS = 100_000
Jobs = dict[str, Callable[[], object]]


async def make_jobs(folder: Path, stack: AsyncExitStack) -> Jobs:
    import closed_loop
    import reading
    import report
    import scrape
    import workbench

    distance = np.random.default_rng(0).uniform(50, 200, 1000)
    crowd = closed_loop.fleet(distance=distance, update_size=1e6, rounds=20)
    paper, run = fedjoule.load_scenario(reading.SCENARIO), partial(subprocess.run, check=True)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    jobs: Jobs = {
        "simulate, 1,000 devices": partial(fedjoule.simulate, crowd, **closed_loop.WEATHER),
        "a sweep of 1,000 plans": partial(
            fedjoule.sweep, paper, "joint-tdma", **workbench.SWEEPS["distances"]
        ),
        "fedjoule plan": partial(run, workbench.PLAN, **quiet),
    }
    for number, form in enumerate(reading.FORMS):
        reading.write_file(path := folder / f"{number}.csv", form, ROWS)
        jobs[f"reading {ROWS:,} rows: {form}"] = reading.reader(path, form, ROWS)
    report.MadeUpRun("run", 100, 200).write(folder / "ledger")
    command = [workbench.PLAN[0], "report", folder / "ledger", "--out", folder / "report.html"]
    jobs["fedjoule report, 100 devices"] = partial(run, command, **quiet)
    stage = await stack.enter_async_context(scrape.staged(folder / "stage"))
    await scrape.fill(stage, 100, 10)
    jobs["20 scrapes of 100 devices"] = lambda: [scrape.scrape_seconds(stage) for _ in range(20)]
    return jobs


def cpu_seconds() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


async def answer(source: Path) -> None:
    """Name the jobs, and then time each one that is asked for."""
    sys.path[:1] = map(str, [source / "benchmarks", *source.glob("benchmarks/*/")])
    async with AsyncExitStack() as stack:
        jobs = await make_jobs(Path(stack.enter_context(tempfile.TemporaryDirectory())), stack)
        print("\t".join(jobs), flush=True)
        while name := (await asyncio.to_thread(sys.stdin.readline)).strip():
            start = cpu_seconds()
            await asyncio.to_thread(jobs[name])
            print(cpu_seconds() - start, flush=True)


def main() -> None:
    sys.path.append(str(REPOSITORY / "tests"))
    from support.first_release import COMMIT, install_first_release
    from support.scorecard import Scorecard

    def start(python: Path | str, source: Path | str) -> subprocess.Popen[str]:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        return subprocess.Popen([python, __file__, source], env=environment, **pipes)

    def ask(child: subprocess.Popen[str], name: str) -> float:
        print(name, file=child.stdin)
        return float(child.stdout.readline())

    first = install_first_release(REPOSITORY / ".pytest_cache" / "d" / "first-release")
    card = Scorecard()
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.check_output(["git", "-C", REPOSITORY, "archive", COMMIT])
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        with start(first / "python", source) as old, start(sys.executable, REPOSITORY) as new:
            old.stdout.readline()
            for name in new.stdout.readline().strip().split("\t"):
                ratio = statistics.median(ask(new, name) / ask(old, name) for _ in range(TURNS))
                card.at_most(f"{name}: over the first release", ratio, 1.1, "x")
    card.finish()


if __name__ == "__main__":
    asyncio.run(answer(Path(sys.argv[1]))) if sys.argv[1:] else main()
