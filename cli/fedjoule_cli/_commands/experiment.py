"""fedjoule experiment"""

import os
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from fedjoule import InputError
from fedjoule._console import stderr
from fedjoule_cli._options.connection import (
    DEFAULT_ADDRESS,
    CertsOption,
    InsecureOption,
    endpoint_of,
)
from fedjoule_cli._options.run import RequireMeasuredOption, RunConfigOption, TraceOption
from fedjoule_cli._options.scenario import (
    DeadlineOption,
    DevicesOption,
    TargetOption,
    read_scenario,
    with_option,
)
from fedjoule_cli._terminal.output import JsonOption

if TYPE_CHECKING:
    from fedjoule import Scenario
    from fedjoule_cli._studies.experiment.arms import Arm
    from fedjoule_cli._studies.experiment.design import Design, Setting

_DEFAULT_SEEDS = 5
_COOL_DOWN = {"connected devices": "30 s"}
_LONGEST_COOL_DOWN_SECONDS = 86_400


class Energy(StrEnum):
    TOTAL = "total"
    ABOVE_IDLE = "above-idle"


def command(
    scenario: Annotated[Path, Option(metavar="FILE", help="The job, the channel and the devices.")],
    app: Annotated[
        Path | None, Argument(help="The Flower app's folder. The simulator needs none.")
    ] = None,
    policy: Annotated[
        list[str] | None,
        Option(metavar="P", help="Repeat it. A name, or in the simulator file.py:Class."),
    ] = None,
    arm: Annotated[
        list[str] | None,
        Option(
            metavar="'NAME: KEY=VALUE ...'",
            help="Repeat it. Keys: policy, selector, compression, local_steps, rounds, run config.",
        ),
    ] = None,
    baseline: Annotated[
        str, Option(metavar="P", help="Savings are against this arm or policy.")
    ] = "governor",
    seeds: Annotated[
        int | None, Option(min=1, max=100_000, help="How many, counted from 0.  [default: 5]")
    ] = None,
    seed: Annotated[
        list[int] | None, Option(min=0, max=2**32 - 1, help="Repeat it, in place of --seeds.")
    ] = None,
    out: Annotated[
        Path, Option(metavar="DIR", help="For the results, and the state to resume from.")
    ] = Path("fedjoule-experiment"),
    simulate: Annotated[bool, Option("--simulate", help="Use the simulator.")] = False,
    train: Annotated[
        bool, Option("--train", help="Really train the app here, on the simulator's clock.")
    ] = False,
    emulate: Annotated[bool, Option("--emulate", help="Start emulated devices here.")] = False,
    orchestrator: Annotated[
        str | None, Option(metavar="HOST:PORT", help=f"By default {DEFAULT_ADDRESS}.")
    ] = None,
    devices: DevicesOption = None,
    deadline: DeadlineOption = None,
    target: TargetOption = None,
    compression: Annotated[
        str | None, Option(metavar="MODE", help="For all arms: none, lossless or auto.")
    ] = None,
    run_config: RunConfigOption = None,
    warm_up: Annotated[
        int | None, Option(min=0, help="Runs that do not count, at each start. On devices, 1.")
    ] = None,
    cool_down: Annotated[
        str | None, Option(metavar="T", help="The pause between runs. On real devices, 30 s.")
    ] = None,
    order_seed: Annotated[int, Option(min=0, help="For the order of the runs.")] = 0,
    trace: TraceOption = None,
    fading_db: Annotated[float, Option(help="The standard deviation of shadowing, in dB.")] = 0.0,
    correlation: Annotated[float, Option(help="Of the shadowing, from round to round.")] = 0.8,
    jitter: Annotated[float, Option(help="The relative standard deviation of the work.")] = 0.0,
    overhead: Annotated[
        str | None, Option(metavar="T", help="In the simulator, the time between rounds.")
    ] = None,
    open_loop: Annotated[bool, Option("--open-loop", help="Keep each run's first plan.")] = False,
    require_measured: RequireMeasuredOption = False,
    wait: Annotated[str, Option(metavar="T", help="How long a run waits for devices.")] = "120 s",
    retry: Annotated[bool, Option("--retry", help="Repeat the runs that were left out.")] = False,
    energy: Annotated[
        Energy | None, Option(help="Which to summarise. By default the scenario's objective.")
    ] = None,
    confidence: Annotated[float, Option(help="The level of the intervals.")] = 0.95,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Also draw the plot here: .png, .pdf or .svg.")
    ] = None,
    certs: CertsOption = None,
    insecure: InsecureOption = False,
    as_json: JsonOption = False,
    strict: Annotated[
        bool, Option("--strict", help="Exit with 1 if any run is late or left out.")
    ] = False,
) -> None:
    """Run each policy with each seed, in a shuffled order, and compare their energy.

    The default policy is joint-tdma, or balanced with --train, and the baseline always runs too.
    A run that fails is a row with its cause. After an interruption, the same command goes on.

    \b
    Examples:
      fedjoule experiment --scenario scenario.toml --simulate --fading-db 3 --seeds 30
      fedjoule experiment app --scenario scenario.toml --train --target 89%
      fedjoule experiment app --scenario scenario.toml --emulate --policy joint-noma --policy fedl
      fedjoule experiment app --scenario scenario.toml --orchestrator lab:9400 --certs certs
    """
    from fedjoule._command_line import stop_like_ctrl_c
    from fedjoule._files import load_trace
    from fedjoule._simulation import conditions
    from fedjoule._units import seconds_of
    from fedjoule_cli._plots import require_drawable
    from fedjoule_cli._studies.experiment import backends, outcome
    from fedjoule_cli._studies.experiment.arms import read_arms
    from fedjoule_cli._studies.experiment.design import Design
    from fedjoule_cli._studies.experiment.run_remaining import run_remaining
    from fedjoule_cli._studies.experiment.state import STATE_NAME, State
    from fedjoule_cli._studies.experiment.summary import Summary
    from fedjoule_cli._studies.trials.job import World

    setting = _setting(simulate, emulate, train, app)
    _refuse_strays(
        setting,
        ("APP", app, "devices training"),
        ("--run-config", run_config, "devices training"),
        ("--target", target, "devices training"),
        ("--overhead", overhead, "simulator"),
        ("--orchestrator", orchestrator, "connected"),
        ("--certs", certs, "connected"),
        ("--insecure", insecure, "connected"),
        ("--require-measured", require_measured, "connected"),
        ("--trace", trace, "simulator emulated"),
        ("--fading-db", fading_db, "simulator emulated"),
        ("--jitter", jitter, "simulator emulated"),
    )
    if not 0 < confidence < 1:
        raise InputError(f"--confidence is {confidence:g}; give a level between 0 and 1, as 0.95.")
    if plot:
        # The experiment's own folder may not be there yet.
        require_drawable(Path(plot.name) if plot.parent == out else plot)
    job = read_scenario(scenario, devices, deadline, target)
    job = with_option(job, "compression", compression, "--compression")
    arms = read_arms(arm or [], policy or [], baseline, "balanced" if train else "joint-tdma")
    longest = max((each.scenario(job) for each in arms.values()), key=lambda each: each.rounds)
    if setting == "simulator":
        _refuse_training(job, scenario, arms)
    design = Design(
        setting=setting,
        scenario=job,
        arms=arms,
        seeds=_seeds(seeds, seed),
        world=World(
            trace=load_trace(trace, longest) if trace else None,
            fading_db=fading_db,
            correlation=correlation,
            jitter=jitter,
        ),
        order_seed=order_seed,
        warm_up_runs=int("devices" in setting) if warm_up is None else warm_up,
        cool_down_seconds=seconds_of(cool_down or _COOL_DOWN.get(setting, "0 s"), "--cool-down"),
        overhead_seconds=seconds_of(overhead or "0 s", "--overhead"),
        open_loop=open_loop,
        require_measured=require_measured,
    )
    if design.cool_down_seconds > _LONGEST_COOL_DOWN_SECONDS:
        raise InputError(f"--cool-down: {cool_down!r} is more than a day.")
    # Drawing a round checks the world's options.
    next(conditions(job, **vars(design.world)))
    backend: backends.Backend = backends.Simulator(design)
    if app is not None:
        design, given = _with_app(design, app, run_config or [])
        runner = backends.RunCommand(design, out, app, run_config or [], seconds_of(wait, "--wait"))
        if train:
            backend = backends.TrainingSimulator(design, out, app, given)
        elif emulate:
            # Spinning BLAS threads would take the cores from the emulated devices.
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
            backend = backends.EmulatedDevices(runner)
        else:
            endpoint = endpoint_of(orchestrator or DEFAULT_ADDRESS, certs, insecure)
            backend = backends.ConnectedDevices(runner, endpoint)
    stop_like_ctrl_c()
    is_resumed = (out / STATE_NAME).exists()
    if simulate or not is_resumed:
        backend.check()
    with State(out, design) as state:
        # A finished experiment can be summarised anew with its devices switched off.
        if is_resumed and state.to_run(retry):
            backend.check()
        try:
            run_remaining(design, state, backend, baseline=baseline, retry=retry)
        except KeyboardInterrupt:
            done = f"{len(state.rows)} of {len(state.order)} runs"
            stderr.print(f"Interrupted after {done}. The same command goes on from there.")
            raise
        finally:
            files = [outcome.write_runs(out, state.rows)]
        rows = state.rows
        kind = energy.value if energy else outcome.choose_energy(design, rows)
        summary = Summary(rows, list(design.arms), baseline, kind, confidence)
        files += outcome.write_summary(out, summary, plot)
    outcome.print_outcome(design, rows, summary, files, as_json)
    if strict and not all(row.status == "ok" and row.met_deadline for row in rows):
        raise Exit(1)


def _setting(simulate: bool, emulate: bool, train: bool, app: Path | None) -> "Setting":
    if emulate and (simulate or train):
        raise InputError(f"give --{'train' if train else 'simulate'} or --emulate, and not both.")
    if train and app is None:
        raise InputError("--train needs the Flower app's folder.")
    if train:
        return "training simulator"
    if simulate:
        return "simulator"
    if app is None:
        raise InputError("name the Flower app's folder, or give --simulate to run without one.")
    return "emulated devices" if emulate else "connected devices"


def _seeds(count: int | None, named: list[int] | None) -> list[int]:
    if count and named:
        raise InputError("give --seeds or --seed, and not both.")
    return list(dict.fromkeys(named or range(count or _DEFAULT_SEEDS)))


def _refuse_strays(setting: str, *options: tuple[str, object, str]) -> None:
    """Each option comes with its value, and with words from the settings that it serves."""
    for name, value, settings in options:
        if value and not set(settings.split()) & set(setting.split()):
            place = f"the {setting}" if "simulator" in setting else setting
            raise InputError(f"{name} has no effect with {place}. Leave it out.")


def _refuse_training(job: "Scenario", scenario: Path, arms: "dict[str, Arm]") -> None:
    if job.target_accuracy is not None:
        raise InputError(
            f"{scenario} has a target_accuracy, and --simulate trains nothing. "
            "Name the app and give --train, or take the target out."
        )
    if named := [name for name, each in arms.items() if each.run_config]:
        key = next(iter(arms[named[0]].run_config))
        raise InputError(f"--arm {named[0]}: {key} would go to an app, and the simulator has none.")


def _with_app(
    design: "Design", folder: Path, run_config: list[str]
) -> "tuple[Design, dict[str, Any]]":
    """Checks the app's configuration, without importing its code."""
    from fedjoule_compat._flower import FlowerApp, parse_config
    from fedjoule_proto._wire import describe_app
    from fedjoule_runner._training import RunOptions, new_run_request

    app, given = FlowerApp(folder), parse_config(run_config, "--run-config")
    for arm in design.arms.values():
        options = RunOptions(run_config={**given, **arm.run_config})
        try:
            new_run_request(app, arm.scenario(design.scenario), options)
        except InputError as error:
            if arm.is_plain:
                raise
            raise InputError(f"--arm {arm.name}: {error}") from None
    return replace(design, app=describe_app(app.identity), run_config=app.run_config(given)), given
