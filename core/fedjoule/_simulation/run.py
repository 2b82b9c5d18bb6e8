"""A whole simulated run."""

import os
from collections.abc import Callable
from dataclasses import replace

from fedjoule._errors import InputError
from fedjoule._extensions.discovery import PolicyReference
from fedjoule._extensions.selector import Selector
from fedjoule._files.trace import Trace, load_trace
from fedjoule._model.history import RoundRecord
from fedjoule._model.result import RunResult
from fedjoule._model.scenario import Scenario, require_scenario
from fedjoule._simulation.apps import ModelledApp
from fedjoule._simulation.garbage import collecting_less_often
from fedjoule._simulation.virtual_run import VirtualRun
from fedjoule._simulation.world import conditions


def simulate(
    scenario: Scenario,
    policy: PolicyReference = "joint-tdma",
    *,
    trace: str | os.PathLike[str] | Trace | None = None,
    fading_db: float = 0.0,
    correlation: float = 0.8,
    jitter: float = 0.0,
    seed: int = 0,
    open_loop: bool = False,
    progress_reports: bool = True,
    overhead_seconds: float = 0.0,
    selector: str | Selector | None = None,
    on_round: Callable[[RoundRecord], object] | None = None,
    quorum: float = 0.5,
    patience_seconds: float | None = None,
    dropout: float = 0.0,
) -> RunResult:
    """Run `scenario` under `policy` on a virtual clock. Nothing is trained; energy is modelled.

    `trace` is a CSV file of each round's gains and slowdowns. On top of it, or of the scenario's
    values, come shadowing of `fading_db`, with `correlation` from round to round, and a relative
    `jitter` in the work; both figures are standard deviations. `overhead_seconds` follow each
    round, as aggregation and evaluation do. `open_loop` keeps the first plan. `selector` replaces
    the one that the scenario names. `on_round` is called with the record of each finished round.
    `seed` fixes every draw. `progress_reports` says whether the app calls `fedjoule.progress`.
    `quorum` and `patience_seconds` deal with stragglers as in a real run, and `dropout` is the
    chance that a device is lost during an attempt at a round.

    Raises `InfeasibleError` if the specs alone rule the deadline out. A run that turns out late
    returns with `met_deadline` false.
    """
    require_scenario(scenario)
    if isinstance(selector, str):
        # The scenario's options belong to the scenario's selector.
        if selector != scenario.selector:
            scenario = replace(scenario, selector=selector, selector_options={})
        selector = None
    if not isinstance(selector, Selector | None):
        raise InputError(f"selector is {selector!r}; give a name, or a fedjoule.Selector instance")
    if trace is not None and not isinstance(trace, Trace):
        trace = load_trace(trace, scenario)
    run = VirtualRun(
        scenario,
        policy,
        conditions(
            scenario, trace, fading_db=fading_db, correlation=correlation, jitter=jitter, seed=seed
        ),
        seed=seed,
        open_loop=open_loop,
        overhead_seconds=overhead_seconds,
        selector=selector,
        quorum=quorum,
        patience_seconds=patience_seconds,
        dropout=dropout,
    )
    app = ModelledApp(scenario, progress_reports)
    for _ in range(scenario.rounds):
        with collecting_less_often():
            record = run.play_round(run.select(), app)
        if on_round:
            on_round(record)
    result = run.result()
    if scenario.target_accuracy is not None:
        result.notes.append("nothing was trained, so all rounds ran; the target needs an app")
    return result
