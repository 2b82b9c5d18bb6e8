"""Policy plugins that misbehave, installed as a package is."""

import os
import shutil
import time
from dataclasses import replace

from fedjoule import Plan, Policy


class Steady(Policy):
    """Take twice the least time, whatever the deadline."""

    stretch = 2

    def plan(self, scenario):
        return Plan.build(
            scenario,
            "tdma",
            compute_seconds=self.stretch * scenario.min_compute_seconds.max(),
            upload_seconds=self.stretch * scenario.min_upload_seconds,
        )


class Sluggish(Steady):
    """Far too slow, and unaware of it."""

    stretch = 10_000


class Faulty(Steady):
    """Fail as the scenario says: `faults` has one word for each round."""

    def __init__(self, faults="raise"):
        self.faults = faults.split()

    def plan(self, scenario):
        print("a line that the plugin prints", flush=True)
        done = scenario.history[-1].round if scenario.history else 0
        plan = super().plan(scenario)
        match self.faults[min(done, len(self.faults) - 1)]:
            case "raise":
                raise RuntimeError("no licence")
            case "crash":
                os._exit(9)
            case "hang":
                time.sleep(600)
            case "overpower":
                return replace(plan, power_watts=100 * scenario.devices.max_power_watts)
        return plan


def install(folder, source=__file__, names=("Steady", "Sluggish", "Faulty")):
    """Return the environment in which these, or another file's policies, are found."""
    metadata = folder / "wayward-1.0.dist-info"
    metadata.mkdir(parents=True)
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: wayward\nVersion: 1.0\n")
    entries = [f"{name.lower()} = wayward:{name}" for name in names]
    (metadata / "entry_points.txt").write_text("\n".join(["[fedjoule.policies]", *entries]))
    shutil.copy(source, folder / "wayward.py")
    return {"PYTHONPATH": str(folder)}
