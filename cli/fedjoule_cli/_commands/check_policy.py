"""`fedjoule check-policy`."""

from dataclasses import asdict
from textwrap import indent
from typing import Annotated

import typer

from fedjoule._console import stdout
from fedjoule_cli._terminal.output import JsonOption, plugin_output_aside, print_json

_STYLES = {"passed": "green", "failed": "red", "skipped": "yellow"}


def command(
    policy: Annotated[
        str, typer.Argument(metavar="POLICY", help="An installed name, or file.py:Class.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Run the conformance suite on a policy.

    Exits with 1 if a check fails.

    \b
    Examples:
      fedjoule check-policy my_policy.py:MyPolicy
      fedjoule check-policy joint-noma --json
    """
    from fedjoule.testing import check_policy

    with plugin_output_aside():
        checks = check_policy(policy)
    statuses: list[str] = [check.status for check in checks]
    conforms = "failed" not in statuses
    if as_json:
        results = [asdict(check) for check in checks]
        print_json({"version": 1, "policy": policy, "conforms": conforms, "checks": results})
    else:
        for check in checks:
            stdout.print(f"{check.status:<9}", style=_STYLES[check.status], end="")
            stdout.print(check.name, soft_wrap=True)
            if check.detail:
                stdout.print(indent(check.detail, " " * 11), soft_wrap=True)
        counts = ", ".join(f"{statuses.count(status)} {status}" for status in _STYLES)
        verdict = "conforms" if conforms else "does not conform"
        stdout.print(f"\n{policy} {verdict}: {counts}.", soft_wrap=True)
    if not conforms:
        raise typer.Exit(1)
