"""What a trial is to do, and the news of it from its process."""

from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from fedjoule import FedjouleError, Scenario
from fedjoule._files import Trace, scenario_to_dict
from fedjoule_cli._processes.fresh_process import sudden_end
from fedjoule_compat._child import ChildProcess
from fedjoule_proto._channels import Endpoint

# Here every device is present from the start, so an app that waits for more does so in vain.
_LOCAL_WAIT_SECONDS = 5.0


@dataclass(frozen=True, kw_only=True)
class World:
    """How gains and work stray from the scenario, as in `fedjoule.simulate`."""

    trace: Trace | None = None
    fading_db: float = 0.0
    correlation: float = 0.8
    jitter: float = 0.0

    @property
    def is_random(self) -> bool:
        return bool(self.fading_db or self.jitter)


@dataclass(frozen=True, kw_only=True)
class Job:
    """With no `endpoint`, the app trains on this machine, on the simulator's clock."""

    app: Path
    scenario: Scenario
    # Fields of `RunOptions`.
    options: Mapping[str, Any]
    # An accuracy at which to break off, with no result.
    enough: float | None = None
    # Whether a lost update fails the trial, and a device that is left out is worth a warning.
    needs_all: bool = False
    endpoint: Endpoint | None = None
    world: World = field(default_factory=World)
    overhead_seconds: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        endpoint, trace = self.endpoint, self.world.trace
        options = dict(self.options)
        if endpoint is None:
            options["wait_seconds"] = _LOCAL_WAIT_SECONDS
        world = asdict(replace(self.world, trace=None))
        return {
            "app": str(self.app.absolute()),
            "scenario": scenario_to_dict(self.scenario),
            "options": options,
            "enough": self.enough,
            "needs_all": self.needs_all,
            "orchestrator": endpoint and str(endpoint.address),
            "certs": endpoint and endpoint.certs and str(endpoint.certs),
            "world": world | {"trace": trace and [trace.gain.tolist(), trace.slowdown.tolist()]},
            "overhead_seconds": self.overhead_seconds,
        }


def news_of(job: Job, log: Path) -> Generator[dict[str, Any], None, None]:
    """Run it, with its output in `log`. The last item has the key "warnings" or "error"."""
    module = "fedjoule_cli._studies.trials.process"
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("wb") as file, closing(ChildProcess(module, stdout=file, stderr=file)) as child:
        child.send("job", **job.to_dict())
        try:
            while (item := child.receive())["kind"] == "news":
                yield item
        except EOFError:
            item = {"error": FedjouleError.code, "message": str(sudden_end(child.wait(), log))}
        yield item
