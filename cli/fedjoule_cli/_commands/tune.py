"""fedjoule tune"""

import math
import os
from dataclasses import replace
from decimal import Decimal, DecimalException
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from fedjoule import InputError
from fedjoule._console import stdout
from fedjoule._notices import print_warning
from fedjoule_cli._options.connection import (
    DEFAULT_ADDRESS,
    CertsOption,
    InsecureOption,
    endpoint_of,
)
from fedjoule_cli._options.run import RunConfigOption
from fedjoule_cli._options.scenario import (
    DeadlineOption,
    DevicesOption,
    read_scenario,
    warn_of_unused_selector,
)
from fedjoule_cli._plots import require_drawable
from fedjoule_cli._terminal.output import JsonOption, plugin_output_aside, print_json

# About what the demo's app takes. With none, many short rounds would look cheaper than they are.
DEFAULT_OVERHEAD = "50 ms"
_LEAST_MAX_STEPS = 32
_LEAST_MAX_ROUNDS = 100


def command(
    app: Annotated[Path, Argument(help="The Flower app's folder.")],
    scenario: Annotated[Path, Option(metavar="FILE", help="The job, the channel and the devices.")],
    target: Annotated[
        str, Option(metavar="ACCURACY", help="As the app reports it, such as 0.9; or 90%.")
    ],
    policy: Annotated[
        str, Option(metavar="P", help="Whose energy to minimise: a name, or file.py:Class.")
    ] = "joint-tdma",
    devices: DevicesOption = None,
    deadline: DeadlineOption = None,
    overhead: Annotated[
        str,
        Option(metavar="T", help="What a round spends on broadcast, aggregation and evaluation."),
    ] = DEFAULT_OVERHEAD,
    run_config: RunConfigOption = None,
    seed: Annotated[
        list[int] | None,
        Option(min=0, max=2**32 - 1, help="Repeat it: the choice holds for each.  [default: 0]"),
    ] = None,
    max_steps: Annotated[
        int | None, Option(min=1, max=10**6, help="By default 32, or twice the scenario's.")
    ] = None,
    max_rounds: Annotated[
        int | None, Option(min=1, max=10**6, help="By default 100, or twice the scenario's.")
    ] = None,
    max_trials: Annotated[int, Option(min=1, help="How many counts of steps to try.")] = 12,
    write: Annotated[
        Path | None, Option(metavar="FILE", help="Write the tuned scenario here.")
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the trade-off: .png, .pdf or .svg.")
    ] = None,
    orchestrator: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Train on its devices, and not on this machine."),
    ] = None,
    wait: Annotated[str, Option(metavar="T", help="How long to wait for devices.")] = "60 s",
    certs: CertsOption = None,
    insecure: InsecureOption = False,
    as_json: JsonOption = False,
) -> None:
    """Find the rounds and local steps that reach an accuracy by the deadline, on the least energy.

    It trains the app in short runs. Energy is modelled. If the target is out of reach, it reports
    the best that it found, and exits with 1.

    \b
    Examples:
      fedjoule tune app --scenario scenario.toml --target 0.9 --plot trade-off.png
      fedjoule tune app --scenario scenario.toml --target 91% --deadline "60 s" --write tuned.toml
      fedjoule tune app --scenario scenario.toml --target 0.9 --orchestrator lab:9400 --certs certs
    """
    # As on an emulated device, so that its run repeats a trial's arithmetic.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from fedjoule._command_line import stop_like_ctrl_c
    from fedjoule._units import seconds_of
    from fedjoule_cli._studies.tuning.costs import Costs
    from fedjoule_cli._studies.tuning.outcome import (
        describe_outcome,
        doubts,
        print_outcome,
        write_tuned_scenario,
    )
    from fedjoule_cli._studies.tuning.plot import draw_trade_off
    from fedjoule_cli._studies.tuning.search import Goal, Search
    from fedjoule_cli._studies.tuning.trainer import AppTrainer
    from fedjoule_compat._flower import FlowerApp, parse_config
    from fedjoule_runner._training import missing_keys

    # Trials stop by the goal, which --target gives.
    job = replace(read_scenario(scenario, devices, deadline), target_accuracy=None)
    config = parse_config(run_config or (), "--run-config")
    FlowerApp(app).run_config(config)
    for problem in missing_keys(FlowerApp(app), job).values():
        raise InputError(problem)
    if tuned := config.keys() & {job.app.rounds_key, job.app.steps_key}:
        raise InputError(f"--run-config sets {min(tuned)}, which is to be tuned. Leave it out.")
    _check_outputs(write, plot)
    warn_of_unused_selector(job)
    goal = Goal(
        accuracy=_read_target(target),
        first_steps=job.local_steps,
        max_steps=max_steps or max(_LEAST_MAX_STEPS, 2 * job.local_steps),
        max_rounds=max_rounds or min(max(_LEAST_MAX_ROUNDS, 2 * job.rounds), 10**6),
        max_trials=max_trials,
        seeds=list(dict.fromkeys(seed or [0])),
    )
    trainer = AppTrainer(
        app=app, scenario=job, run_config=config, wait_seconds=seconds_of(wait, "--wait")
    )
    if orchestrator or certs or insecure:
        trainer.endpoint = endpoint_of(orchestrator or DEFAULT_ADDRESS, certs, insecure)
    stop_like_ctrl_c()
    with plugin_output_aside():
        search = Search(goal, Costs(job, policy, seconds_of(overhead, "--overhead")), trainer)
        choice = search.run()
        outcome = describe_outcome(search, choice, policy)
    # A file that cannot be written must not take the result with it.
    if not as_json:
        print_outcome(outcome)
    if plot and not any(trial.accuracies for trial in search.trials.values()):
        print_warning(f"no trial gave an accuracy, so {plot} is not drawn")
        plot = None
    with plugin_output_aside():
        if write and choice:
            write_tuned_scenario(write, search, choice)
        if plot:
            draw_trade_off(plot, search, choice)
    if as_json:
        print_json(outcome)
    elif written := [str(path) for path in (choice and write, plot) if path]:
        stdout.print(f"Wrote {' and '.join(written)}", soft_wrap=True)
    for warning in doubts(search, choice):
        print_warning(warning)
    if choice is None:
        raise Exit(1)


def _read_target(text: str) -> float:
    try:
        # In decimal, since 57 * 0.01 is more than 0.57.
        number = Decimal(text.strip().removesuffix("%"))
        accuracy = float(number / 100 if text.strip().endswith("%") else number)
    except (DecimalException, ValueError):
        accuracy = math.nan
    if not 0 < accuracy < math.inf:
        raise InputError(f"--target is {text!r}; give an accuracy above 0, such as 0.9 or 90%.")
    return accuracy


def _check_outputs(scenario: Path | None, plot: Path | None) -> None:
    if plot:
        require_drawable(plot)
    # A written scenario has neither the comments nor the layout of the user's own.
    if scenario and os.path.lexists(scenario):
        raise InputError(f"--write: {scenario} already exists. Move it, or choose another name.")
    if scenario and not (scenario.parent.is_dir() and os.access(scenario.parent, os.W_OK)):
        raise InputError(f"--write: {scenario.parent} is not a folder that can be written to.")
