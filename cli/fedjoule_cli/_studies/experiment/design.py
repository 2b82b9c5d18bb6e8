"""What an experiment runs, and in which order."""

import hashlib
import json
import random
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from fedjoule import Scenario
from fedjoule._extensions import is_file_reference, split_reference
from fedjoule._files import scenario_to_dict
from fedjoule_cli._studies.experiment.arms import Arm
from fedjoule_cli._studies.trials.job import World

Setting = Literal["simulator", "training simulator", "emulated devices", "connected devices"]


class Cell(NamedTuple):
    """One run of the design. `policy` is the name of its arm."""

    policy: str
    seed: int


@dataclass(frozen=True, kw_only=True)
class Design:
    """All that decides an experiment's figures. A resumed experiment must have the same."""

    setting: Setting
    scenario: Scenario
    arms: Mapping[str, Arm]
    seeds: list[int]
    world: World
    order_seed: int = 0
    warm_up_runs: int = 0
    cool_down_seconds: float = 0.0
    overhead_seconds: float = 0.0
    open_loop: bool = False
    require_measured: bool = False
    # The app's name, version and fingerprint.
    app: str | None = None
    run_config: Mapping[str, Any] = field(default_factory=dict)

    def order(self) -> list[Cell]:
        """Shuffled blocks, one for each seed, so that a slow drift hits both runs of a pair."""
        draw = random.Random(self.order_seed)
        return [
            Cell(policy, seed)
            for seed in draw.sample(sorted(self.seeds), len(self.seeds))
            for policy in draw.sample(sorted(self.arms), len(self.arms))
        ]

    def scenario_of(self, cell: Cell) -> Scenario:
        return self.arms[cell.policy].scenario(self.scenario)

    def terms(self) -> dict[str, Any]:
        """As JSON, under the names that a user knows them by."""
        trace = self.world.trace
        terms = {
            "the setting": self.setting,
            "the policies": sorted(self.arms),
            **{
                f"the arm {name}": asdict(arm)
                for name, arm in self.arms.items()
                if not arm.is_plain
            },
            "the seeds": sorted(self.seeds),
            "the app": self.app,
            **{f"the run config's {key}": value for key, value in self.run_config.items()},
            **dict(self._scenario_terms()),
            **dict(self._policy_file_terms()),
            "--trace": trace and _digest(b"".join(a.tobytes() for a in asdict(trace).values())),
            "--fading-db": self.world.fading_db,
            "--correlation": self.world.correlation,
            "--jitter": self.world.jitter,
            "--overhead": self.overhead_seconds,
            "--open-loop": self.open_loop,
            "--require-measured": self.require_measured,
            "--order-seed": self.order_seed,
            "--warm-up": self.warm_up_runs,
            "--cool-down": self.cool_down_seconds,
        }
        return dict(json.loads(json.dumps(terms, default=str)))

    def _scenario_terms(self) -> Iterator[tuple[str, Any]]:
        for section, content in scenario_to_dict(self.scenario).items():
            if section == "devices":
                yield "the scenario's devices", _digest(json.dumps(content).encode())
            elif isinstance(content, dict):
                yield from ((f"the scenario's {section}.{k}", v) for k, v in content.items())

    def _policy_file_terms(self) -> Iterator[tuple[str, str]]:
        policies = [arm.policy for arm in self.arms.values()]
        for file in {split_reference(each)[0] for each in policies if is_file_reference(each)}:
            path = Path(file).expanduser()
            if path.is_file():
                yield f"the file {file}", _digest(path.read_bytes())


def _digest(data: bytes) -> str:
    return f"sha256:{hashlib.sha256(data).hexdigest()[:12]}"
