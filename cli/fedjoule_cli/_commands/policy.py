"""fedjoule policy set"""

from typing import Annotated, Any

import typer

from fedjoule import InputError
from fedjoule._console import stdout
from fedjoule_cli._options.connection import (
    DEFAULT_ADDRESS,
    CertsOption,
    InsecureOption,
    OrchestratorOption,
    endpoint_of,
)
from fedjoule_cli._terminal.output import JsonOption, print_json
from fedjoule_runner._result_view import joules_text

command = typer.Typer(help="Change a running orchestrator's policy.", rich_markup_mode=None)

# The new policy is imported, and plans once, before the answer comes.
_TIMEOUT_SECONDS = 180.0


@command.command("set")
def set_policy(
    policy: Annotated[str, typer.Argument(help="A policy installed where the orchestrator runs.")],
    orchestrator: OrchestratorOption = DEFAULT_ADDRESS,
    run: Annotated[
        str | None,
        typer.Option("--run", metavar="RUN", help="Change only this run: a name or an id."),
    ] = None,
    default: Annotated[
        bool, typer.Option("--default", help="Change only the policy of later runs.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the expected change, and make none.")
    ] = False,
    certs: CertsOption = None,
    insecure: InsecureOption = False,
    as_json: JsonOption = False,
) -> None:
    """Use another policy from the next round on, and for later runs that name none.

    With several runs in progress, give --run or --default.
    A policy that cannot meet what is left of the deadline is refused, with exit status 3.

    \b
    Examples:
      fedjoule policy set pipelined-tdma --dry-run --insecure
      fedjoule policy set joint-fdma --run nightly --insecure
      fedjoule policy set joint-noma --orchestrator lab:9400 --certs certs
    """
    from fedjoule_proto._wire import optional
    from fedjoule_proto.v1.operator_pb2 import SetPolicyRequest

    if run is not None and (default or not run):
        raise InputError("give either --run with a run's name or id, or --default.")
    request = SetPolicyRequest(policy=policy, dry_run=dry_run, run=run, is_for_later_runs=default)
    endpoint = endpoint_of(orchestrator, certs, insecure)
    change = endpoint.ask(lambda stub: stub.SetPolicy(request, _TIMEOUT_SECONDS))
    report = {
        "policy": change.old_policy if dry_run else change.new_policy,
        "old_policy": change.old_policy,
        "new_policy": change.new_policy,
        "applied": not dry_run,
        **{
            name: getattr(change, name) or None for name in ("run_id", "first_round", "rounds_left")
        },
        **{name: optional(change, name) for name in ("old_joules", "new_joules")},
        "queued_run_id": change.queued_run_id or None,
        "energy_source": "modelled" if change.run_id else None,
    }
    if as_json:
        print_json(report)
    else:
        stdout.print(_sentences(report, default), soft_wrap=True)


def _sentences(report: dict[str, Any], is_default: bool) -> str:
    old, new, lines = report["old_joules"], report["new_joules"], []
    if report["run_id"]:
        rounds = f"{report['rounds_left']} round{'s' * (report['rounds_left'] != 1)}"
        against = f"{report['old_policy']} gave no plan to compare"
        if old:
            change = f"{new / old - 1:+.1%} against" if new < 3 * old else f"{new / old:.3g} times"
            against = f"{change} the {joules_text(old)} of {report['old_policy']}"
        lines.append(
            f"The {rounds} to go would take {joules_text(new)} (modelled) with "
            f"{report['new_policy']}: {against}."
        )
    elif not (is_default or report["queued_run_id"]):
        lines.append("No run has rounds to go; `fedjoule compare SCENARIO` weighs policies.")
    when = f"from round {report['first_round']}" if report["run_id"] else "for the next run"
    if report["queued_run_id"]:
        when = f"for the queued run {report['queued_run_id']}"
    applied = f"The policy is {report['new_policy']} {when}."
    lines.append(applied if report["applied"] else f"The policy stays {report['old_policy']}.")
    return "\n".join(lines)
