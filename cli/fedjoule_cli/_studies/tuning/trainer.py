"""Train each trial of the user's app in a fresh process, here or on the connected devices."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

from fedjoule import FedjouleError, InputError, Scenario
from fedjoule._console import stderr
from fedjoule._inputs import printable
from fedjoule._model import count
from fedjoule._notices import print_warning
from fedjoule_cli._processes.fresh_process import reported_error
from fedjoule_cli._studies.trials.job import Job, news_of
from fedjoule_cli._studies.tuning.trial import Order, Trial
from fedjoule_proto._channels import Endpoint
from fedjoule_runner._result_view import accuracy_text

# On devices a trial runs as the operating system sees fit, so it ends long before any deadline.
_UNPACED_POLICY = "governor"
_AMPLE_DEADLINE_FACTOR = 10
_ENDLESS_SECONDS = 1e20


@dataclass(kw_only=True)
class AppTrainer:
    """With no `endpoint`, it trains on this machine."""

    app: Path
    scenario: Scenario
    run_config: Mapping[str, Any] = field(default_factory=dict)
    endpoint: Endpoint | None = None
    wait_seconds: float = 60.0
    _has_trained: bool = False
    _warned: set[str] = field(default_factory=set)

    def __call__(self, order: Order) -> Trial:
        subject = f"N = {order.local_steps}, seed {order.seed}"
        with stderr.status(subject) as status:
            rounds, accuracies, ending = 0, {}, {}
            with (
                NamedTemporaryFile(prefix="fedjoule-") as log,
                closing(news_of(self._job(order), Path(log.name))) as news,
            ):
                for ending in news:
                    rounds = max(rounds, ending.get("round", 0))
                    status.update(f"{subject}: round {rounds} of at most {order.rounds}")
                    if (warning := ending.get("warning")) and warning not in self._warned:
                        self._warned.add(warning)
                        print_warning(printable(warning))
                    if "accuracy" in ending:
                        accuracies[ending["round"]] = ending["accuracy"]
        trial = Trial(order, rounds, accuracies, ending.get("message"))
        if "error" in ending:
            # Training may diverge or run out of memory with many steps, and be sound with fewer.
            is_of_this_trial = rounds and (self._has_trained or order.local_steps > 1)
            if ending["error"] != FedjouleError.code or not is_of_this_trial:
                raise reported_error(ending)
        elif not (accuracies or self._has_trained):
            self._explain_silence(trial, ending)
        self._has_trained |= bool(accuracies)
        stderr.print(f"{subject}: {printable(_describe(trial))}", soft_wrap=True)
        return trial

    def _explain_silence(self, trial: Trial, ending: Mapping[str, Any]) -> None:
        hints = [text for text in ending["warnings"] if "accuracy_key" in text]
        advice = "Give its strategy an evaluate_fn, or let the devices evaluate"
        raise InputError(
            f"{self.app} reported no accuracy in {count(trial.rounds_trained, 'round')}, so there "
            f"is nothing to tune for: {hints[0] if hints else f'it evaluates nothing. {advice}'}."
        )

    def _job(self, order: Order) -> Job:
        scenario = replace(
            self.scenario,
            rounds=order.rounds,
            local_steps=order.local_steps,
            deadline_seconds=_AMPLE_DEADLINE_FACTOR * self.scenario.deadline_seconds,
            deadline_multiple=None,
            # Flat out, a device would exceed a budget that the tuned plan keeps.
            devices=self.scenario.devices.with_columns(energy_budget_joules=float("inf")),
            selector="all",
            selector_options={},
        )
        options = {
            "name": f"tune-{order.local_steps}-steps",
            "policy": _UNPACED_POLICY,
            "run_config": dict(self.run_config),
            "seed": order.seed,
            "wait_seconds": self.wait_seconds,
        }
        if self.endpoint is None:
            # Virtual time costs nothing, so no trial is too long and no device too slow.
            scenario = replace(scenario, deadline_seconds=_ENDLESS_SECONDS)
            options["quorum"] = 1.0
        return Job(
            app=self.app,
            scenario=scenario,
            options=options,
            enough=order.enough,
            needs_all=True,
            endpoint=self.endpoint,
        )


def _describe(trial: Trial) -> str:
    if trial.failure:
        return f"failed in round {trial.rounds_trained}: {trial.failure}"
    last = trial.accuracies[max(trial.accuracies)] if trial.accuracies else None
    text = f"{accuracy_text(last) or 'no accuracy'} after {count(trial.rounds_trained, 'round')}"
    return f"{text}, as a check" if trial.order.enough is None else text
