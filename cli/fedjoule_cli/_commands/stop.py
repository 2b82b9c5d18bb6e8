"""fedjoule stop"""

from typing import Annotated, Any

from typer import Argument, Option

from fedjoule._console import stderr, stdout
from fedjoule._model import count
from fedjoule_cli._options.connection import (
    DEFAULT_ADDRESS,
    CertsOption,
    InsecureOption,
    OrchestratorOption,
    endpoint_of,
)
from fedjoule_cli._terminal.output import JsonOption, print_json


def command(
    run: Annotated[str, Argument(metavar="RUN", help="A run's name or id, as `status` shows.")],
    orchestrator: OrchestratorOption = DEFAULT_ADDRESS,
    now: Annotated[
        bool, Option("--now", help="Drop the round in progress, instead of waiting for it.")
    ] = False,
    certs: CertsOption = None,
    insecure: InsecureOption = False,
    as_json: JsonOption = False,
) -> None:
    """End a run after its round in progress, or take it out of the queue.

    The run's own `fedjoule run` saves the model, prints the result and exits with status 0.
    This command returns once the run has ended.

    \b
    Examples:
      fedjoule stop nightly --insecure
      fedjoule stop 20260301-020000-3f9a --now --orchestrator lab:9400 --certs certs
    """
    from fedjoule_proto._channels import UnreachableError
    from fedjoule_proto.v1.operator_pb2 import RunStatus, StopRunRequest

    news: list[RunStatus] = []

    def stop(stub: Any) -> None:
        for status in stub.StopRun(StopRunRequest(run=run, at_once=now)):
            news.append(status)
            if status.state in ("running", "stopping") and not now:
                stderr.print(
                    f"run {status.run_id} stops after its round in progress. To drop that round, "
                    "press Ctrl-C and give --now.",
                    soft_wrap=True,
                )

    try:
        endpoint_of(orchestrator, certs, insecure).ask(stop)
    except UnreachableError as error:
        if not news:
            raise
        raise UnreachableError(f"{error} The stop of run {news[0].run_id} still holds.") from None
    before, after = news
    report = {
        "run_id": after.run_id,
        "name": after.name,
        "was": before.state,
        "state": after.state,
        "rounds_completed": after.rounds_completed,
    }
    if as_json:
        print_json(report)
    else:
        stdout.print(_sentence(report), soft_wrap=True)


def _sentence(report: dict[str, Any]) -> str:
    run, rounds = f"Run {report['run_id']}", count(report["rounds_completed"], "round")
    if report["state"] == "stopped":
        if report["was"] in ("queued", "starting") and not report["rounds_completed"]:
            return f"{run} was stopped before it began."
        return f"{run} was stopped after {rounds}. Its `fedjoule run` has printed the result."
    if report["state"] == "completed":
        return f"{run} has completed by itself, with {rounds}."
    if report["was"] in ("queued", "starting"):
        return f"{run} will not go on now. It stays as it was after {rounds}, and can be resumed."
    if report["state"] == "failed":
        return f"{run} has failed after {rounds}. Its `fedjoule run` says why."
    return (
        f"{run} has let go of its devices after {rounds}, but its `fedjoule run` has not answered. "
        "If that is alive, it will save the model and finish. If not, the run can be resumed."
    )
