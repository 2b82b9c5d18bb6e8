"""Where an experiment's runs take place: the simulator, emulated devices or connected ones."""

import csv
import json
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import fedjoule
from fedjoule import FedjouleError, InputError, PolicyError, RunResult
from fedjoule._control import Controller
from fedjoule._extensions import _run_source, is_file_reference, load_policy
from fedjoule._files import replacing, write_scenario
from fedjoule._simulation import conditions
from fedjoule_cli._processes.fresh_process import (
    child_process,
    own_command,
    reported_error,
    sudden_end,
)
from fedjoule_cli._processes.local_fleet import LocalFleet
from fedjoule_cli._studies.experiment.design import Cell, Design
from fedjoule_cli._studies.trials.job import Job, news_of
from fedjoule_cli._terminal.output import plugin_output_aside
from fedjoule_compat._flower import seed_generators
from fedjoule_compat._identity import identify_app
from fedjoule_proto._channels import Endpoint
from fedjoule_proto._wire import describe_app
from fedjoule_proto.v1.operator_pb2 import SetPolicyRequest, StatusRequest

_POLL_SECONDS = 0.25
_CALL_SECONDS = 60.0
# Each emulated device is two processes.
_MOST_EMULATED = 100


class Backend(Protocol):
    def check(self) -> None:
        """Raise for a mistake that would spoil every run of a policy. Nothing is written."""

    def run(self, cell: Cell, name: str) -> RunResult:
        """`name` is fit for a file. A `FedjouleError` fails only this run."""


class AppChangedError(InputError):
    """This ends the experiment, since later runs would not compare with earlier ones."""


class Simulator:
    def __init__(self, design: Design) -> None:
        self._design = design

    def check(self) -> None:
        _require_known_policies(self._design)

    def run(self, cell: Cell, name: str) -> RunResult:
        design = self._design
        # A policy's file is run anew, so that what it has learnt stays out of the next run.
        _run_source.cache_clear()
        seed_generators(cell.seed)
        with plugin_output_aside():
            return fedjoule.simulate(
                design.scenario_of(cell),
                design.arms[cell.policy].policy,
                **vars(design.world),
                seed=cell.seed,
                open_loop=design.open_loop,
                overhead_seconds=design.overhead_seconds,
            )


class TrainingSimulator:
    """Each run really trains, in a process of its own, on the simulator's clock."""

    def __init__(
        self, design: Design, folder: Path, app: Path, run_config: Mapping[str, Any]
    ) -> None:
        self._design, self._folder, self._app = design, folder.absolute(), app.absolute()
        self._run_config = run_config

    def check(self) -> None:
        _require_known_policies(self._design)

    def run(self, cell: Cell, name: str) -> RunResult:
        design, arm = self._design, self._design.arms[cell.policy]
        _require_same_app(design, self._app)
        job = Job(
            app=self._app,
            scenario=design.scenario_of(cell),
            options={
                "policy": arm.policy,
                "run_config": {**self._run_config, **arm.run_config},
                "seed": cell.seed,
                "open_loop": design.open_loop,
            },
            world=design.world,
            overhead_seconds=design.overhead_seconds,
        )
        *_, ending = news_of(job, self._folder / "logs" / f"{name}.log")
        if "error" in ending:
            raise reported_error(ending)
        return _kept(ending["result"], self._folder, name)


class RunCommand:
    """Each run is a `fedjoule run` of its own, with its log, result and model in `folder`."""

    def __init__(
        self,
        design: Design,
        folder: Path,
        app: Path,
        run_config: Sequence[str],
        wait_seconds: float,
    ) -> None:
        self.design, self.folder, self.app = design, folder.absolute(), app.absolute()
        self.scenario_path, self.wait_seconds = self.folder / "scenario.toml", wait_seconds
        self._options = [f"--run-config={text}" for text in run_config]
        self._options += ["--open-loop"] * design.open_loop
        self._options += ["--require-measured"] * design.require_measured

    def prepare(self, cell: Cell) -> None:
        _require_same_app(self.design, self.app)
        heading = "The scenario of this experiment. It is written anew before each run."
        write_scenario(self.design.scenario_of(cell), self.scenario_path, heading=heading)

    def run(self, cell: Cell, name: str, endpoint: Endpoint) -> RunResult:
        command = own_command("fedjoule")
        command += ["run", str(self.app), f"--scenario={self.scenario_path}", *self._options]
        arm = self.design.arms[cell.policy]
        command += [
            f"--run-config={k}={json.dumps(v, ensure_ascii=False)}"
            for k, v in arm.run_config.items()
        ]
        command += [f"--policy={arm.policy}", f"--seed={cell.seed}", f"--name=experiment-{name}"]
        command += [f"--out={self.folder / 'models'}", f"--wait={self.wait_seconds} s", "--json"]
        # Others may take their turns between two runs of an experiment.
        command += [f"--orchestrator={endpoint.address}", "--queue"]
        command += [f"--certs={endpoint.certs}" if endpoint.certs else "--insecure"]
        log = self.folder / "logs" / f"{name}.log"
        with child_process(command, log) as process:
            output, _ = process.communicate()
        # An app's C library may have written to standard output too.
        answers = [
            line for line in output.splitlines() if line.startswith((b'{"version', b'{"err'))
        ]
        try:
            answer = json.loads(answers[-1])
        except (IndexError, ValueError):
            raise sudden_end(process.returncode, log) from None
        if "error" in answer:
            raise reported_error(answer)
        return _kept(answer, self.folder, name)


class EmulatedDevices:
    """A new orchestrator and new agents for each run, on one ledger."""

    def __init__(self, runner: RunCommand) -> None:
        self._runner, self._design = runner, runner.design

    def check(self) -> None:
        if (devices := len(self._design.scenario.devices)) > _MOST_EMULATED:
            raise InputError(
                f"--emulate starts at most {_MOST_EMULATED} devices, and the scenario has "
                f"{devices:,}. Use --simulate."
            )
        _refuse_policy_files(self._design)
        _require_known_policies(self._design)

    def run(self, cell: Cell, name: str) -> RunResult:
        runner, world = self._runner, self._design.world
        runner.prepare(cell)
        options = []
        if world.trace or world.is_random:
            trace = runner.folder / "traces" / f"seed-{cell.seed}.csv"
            self._write_trace(trace, cell)
            options.append(f"--emulate-trace={trace}")
        with LocalFleet(runner.folder) as fleet:
            for device_id in self._design.scenario.devices.ids:
                fleet.start_agent(device_id, runner.app, runner.scenario_path, *options)
            fleet.wait_for_agents(runner.wait_seconds)
            return runner.run(cell, name, fleet.endpoint)

    def _write_trace(self, path: Path, cell: Cell) -> None:
        """The world that the simulator would draw from this seed."""
        scenario = self._design.scenario_of(cell)
        world = conditions(scenario, **vars(self._design.world), seed=cell.seed)

        def rows() -> Iterator[tuple[int, str, float | None, float]]:
            for round, (gains, slowdowns) in enumerate(world, start=1):
                for id, gain, slowdown in zip(scenario.devices.ids, gains, slowdowns, strict=True):
                    # A wired device has no gain.
                    yield round, id, min(float(gain), 1.0) if gain > 0 else None, float(slowdown)

        with replacing(path) as file:
            csv.writer(file).writerows([("round", "id", "gain", "slowdown"), *rows()])


class ConnectedDevices:
    def __init__(self, runner: RunCommand, endpoint: Endpoint) -> None:
        self._runner, self._endpoint = runner, endpoint

    def check(self) -> None:
        _refuse_policy_files(self._runner.design)
        self._await_turn()
        for arm in self._runner.design.arms.values():
            self._require_known(arm.policy)

    def run(self, cell: Cell, name: str) -> RunResult:
        self._runner.prepare(cell)
        return self._runner.run(cell, name, self._endpoint)

    def _require_known(self, policy: str) -> None:
        """The orchestrator may have plugins that this machine lacks."""
        request = SetPolicyRequest(policy=policy, dry_run=True, is_for_later_runs=True)
        with suppress(PolicyError):
            self._endpoint.ask(lambda stub: stub.SetPolicy(request, _CALL_SECONDS))

    def _await_turn(self) -> None:
        give_up_at = time.monotonic() + self._runner.wait_seconds
        while True:
            status = self._endpoint.ask(lambda stub: stub.GetStatus(StatusRequest(), _CALL_SECONDS))
            ours = set(self._runner.design.scenario.devices.ids)
            busy = [
                run.run_id for run in status.runs if run.state != "away" and ours & {*run.devices}
            ]
            # An orchestrator of the first release lists no runs, and takes one at a time.
            if not status.runs and status.run_state == "running":
                busy = [status.run_id]
            if not busy:
                return
            if time.monotonic() > give_up_at:
                raise FedjouleError(
                    f"the orchestrator is busy with run {busy[0]}. Let it end, or stop it."
                )
            time.sleep(_POLL_SECONDS)


def _kept(result: dict[str, Any], folder: Path, name: str) -> RunResult:
    with replacing(folder / "results" / f"{name}.json") as file:
        json.dump(result, file)
    return RunResult.from_dict(result)


def _require_same_app(design: Design, folder: Path) -> None:
    if (app := describe_app(identify_app(folder))) != design.app:
        raise AppChangedError(
            f"the app was {design.app} when the experiment began, and is now {app}. "
            "Undo that, and give the same command to go on."
        )


def _require_known_policies(design: Design) -> None:
    """A policy that exists but is broken becomes rows, which say so."""
    for arm in design.arms.values():
        with suppress(PolicyError), plugin_output_aside():
            load_policy(arm.policy, design.scenario)
        if "selection" in arm.changes:
            Controller(arm.scenario(design.scenario), fedjoule.plan)


def _refuse_policy_files(design: Design) -> None:
    if files := [arm.policy for arm in design.arms.values() if is_file_reference(arm.policy)]:
        raise InputError(
            f"--policy {files[0]}: a class in a file runs only with --simulate. For devices, "
            "install it as a plugin where the orchestrator runs, and give its name."
        )
