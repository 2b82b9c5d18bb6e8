"""fedjoule certs"""

import time
from collections.abc import Collection
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

from typer import Option, Typer

from fedjoule import InputError
from fedjoule._console import stdout
from fedjoule_cli._terminal.output import JsonOption, print_json
from fedjoule_proto._channels import AUTHORITY_FILE, FIRST_OPERATOR, Holder

_DAY_SECONDS = 86400
_DEFAULT_DAYS = 365.0
_MOST_DAYS = 7300
_DEFAULT_FOLDER = Path("certs")

_Folder = Annotated[Path, Option(metavar="DIR", help="The authority's folder.")]
_Devices = Annotated[
    list[str] | None, Option("--device", metavar="ID", help="A device. Repeat it for more.")
]
_Operators = Annotated[
    list[str] | None, Option("--operator", metavar="NAME", help="An operator. Repeat it for more.")
]
_Hosts = Annotated[
    list[str] | None,
    Option(
        "--host", metavar="NAME", help="A name or IP address that the orchestrator is dialled by."
    ),
]
_Scenario = Annotated[Path | None, Option(metavar="FILE", help="Every device of this scenario.")]
_Days = Annotated[float, Option(help="How long the certificates hold.")]

command = Typer(
    help="Make, renew, revoke and list the certificates for mutual TLS.", rich_markup_mode=None
)


@command.command()
def init(
    certs: _Folder = _DEFAULT_FOLDER,
    hosts: _Hosts = None,
    devices: _Devices = None,
    operators: _Operators = None,
    scenario: _Scenario = None,
    days: _Days = _DEFAULT_DAYS,
    as_json: JsonOption = False,
) -> None:
    """Make an authority, with certificates for the orchestrator and the operator "admin".

    \b
    Examples:
      fedjoule certs init --host lab.local --host 192.168.1.10
      fedjoule certs init --host lab.local --scenario scenario.toml
    """
    from fedjoule_orchestrator._security import create_authority, opened_authority

    holders = _holders(devices, [FIRST_OPERATOR, *(operators or ())], scenario)
    create_authority(certs, hosts or (), _seconds(days))
    with opened_authority(certs) as authority:
        authority.issue(holders, _seconds(days))
    advice = f"Next: `fedjoule serve --certs {certs}`. Copy to each device only its own folder."
    _report(certs, None, as_json, advice)


@command.command()
def issue(
    certs: _Folder = _DEFAULT_FOLDER,
    devices: _Devices = None,
    operators: _Operators = None,
    scenario: _Scenario = None,
    days: _Days = _DEFAULT_DAYS,
    as_json: JsonOption = False,
) -> None:
    """Give devices or operators a key and a certificate, each in a folder of its own.

    \b
    Examples:
      fedjoule certs issue --device pi-1 --device pi-2
      fedjoule certs issue --operator laptop --days 90
      fedjoule certs issue --scenario scenario.toml     # those that never had one
    """
    from fedjoule_orchestrator._security import issued_certificates, opened_authority

    named, listed = _holders(devices, operators), _holders(None, None, scenario)
    if not named and not listed:
        raise InputError("say whose: give --device, --operator or --scenario.")
    with opened_authority(certs) as authority:
        # A revoked device comes back only by name.
        passed_over = {*named, *(each.holder for each in issued_certificates(certs))}
        holders = [*named, *(holder for holder in listed if holder not in passed_over)]
        authority.issue(holders, _seconds(days))
    _report(
        certs, holders, as_json, "Copy each folder to its holder, and give it to --certs there."
    )


@command.command()
def renew(
    certs: _Folder = _DEFAULT_FOLDER,
    devices: _Devices = None,
    operators: _Operators = None,
    orchestrator: Annotated[bool, Option("--orchestrator", help="The orchestrator's.")] = False,
    everyone: Annotated[bool, Option("--all", help="All that are not revoked.")] = False,
    hosts: _Hosts = None,
    days: _Days = _DEFAULT_DAYS,
    as_json: JsonOption = False,
) -> None:
    """Write new certificates for the same keys. Nothing needs a restart.

    \b
    Examples:
      fedjoule certs renew --all
      fedjoule certs renew --orchestrator --host 10.0.0.5     # adds a host
    """
    from fedjoule_orchestrator._security import ORCHESTRATOR, opened_authority

    holders = _holders(devices, operators) + [ORCHESTRATOR] * orchestrator
    if hosts and not (orchestrator or everyone):
        raise InputError("--host needs --orchestrator.")
    if not (holders or everyone):
        raise InputError("say whose: give --device, --operator, --orchestrator or --all.")
    with opened_authority(certs) as authority:
        if everyone:
            holders = list(dict.fromkeys([*holders, *authority.holders()]))
        authority.renew(holders, _seconds(days), hosts or ())
    _report(certs, holders, as_json, "Copy each folder's cert.pem over its holder's.")


@command.command()
def revoke(
    certs: _Folder = _DEFAULT_FOLDER,
    devices: _Devices = None,
    operators: _Operators = None,
    as_json: JsonOption = False,
) -> None:
    """Shut devices or operators out, and end their connections.

    \b
    Examples:
      fedjoule certs revoke --device pi-2
    """
    from fedjoule_orchestrator._security import opened_authority

    if not (holders := _holders(devices, operators)):
        raise InputError("say whose: give --device or --operator.")
    with opened_authority(certs) as authority:
        authority.revoke(holders)
    advice = f"If the orchestrator runs on a copy of {certs}, copy revoked.pem to it."
    _report(certs, holders, as_json, advice)


@command.command("list")
def list_all(certs: _Folder = _DEFAULT_FOLDER, as_json: JsonOption = False) -> None:
    """Show each holder's newest certificate, and when it expires.

    \b
    Examples:
      fedjoule certs list --json
    """
    _report(certs, None, as_json)


def _holders(
    devices: list[str] | None, operators: list[str] | None, scenario: Path | None = None
) -> list[Holder]:
    from fedjoule import load_scenario
    from fedjoule._inputs import clean_ids, id_complaint

    listed = load_scenario(scenario).devices.ids if scenario else ()
    holders = [Holder("device", name) for name in clean_ids([*(devices or ()), *listed])]
    holders += [Holder("operator", name) for name in clean_ids(operators or ())]
    for role, name in holders:
        if complaint := id_complaint(name):
            raise InputError(f"--{role}: {complaint if name else 'the name is empty'}.")
    return list(dict.fromkeys(holders))


def _seconds(days: float) -> float:
    if not 0 < days <= _MOST_DAYS:
        raise InputError(f"--days: give more than 0, and at most {_MOST_DAYS}.")
    return days * _DAY_SECONDS


def _report(root: Path, only: Collection[Holder] | None, as_json: bool, advice: str = "") -> None:
    from rich.box import SIMPLE_HEAD
    from rich.table import Column, Table

    wanted = None if only is None else set(only)
    rows = [row for row in _rows(root) if wanted is None or (row["role"], row["name"]) in wanted]
    if as_json:
        print_json({"version": 1, "certificates": rows})
    elif not rows:
        stdout.print("Each has had a certificate already.")
    else:
        headings = ("role", "name", "state", "expires", "folder")
        table = Table(*(Column(heading, overflow="fold") for heading in headings), box=SIMPLE_HEAD)
        for row in rows:
            table.add_row(
                row["role"], row["name"], row["state"], row["expires"][:10], row["folder"]
            )
        stdout.print(table)
        for row in rows:
            if row["hosts"]:
                stdout.print(f"The orchestrator's hosts: {', '.join(row['hosts'])}", soft_wrap=True)
        if advice:
            stdout.print(advice, soft_wrap=True)


def _rows(root: Path) -> list[dict[str, Any]]:
    from fedjoule_orchestrator._security import (
        issued_certificates,
        newest_by_holder,
        read_revocations,
    )
    from fedjoule_proto._channels.certificates import read_certificate

    revoked = read_revocations(root)
    known = newest_by_holder([read_certificate(root / AUTHORITY_FILE), *issued_certificates(root)])
    rows = []
    for holder, certificate in known.items():
        state = "expired" if certificate.expires_at < time.time() else "valid"
        rows.append(
            {
                **holder._asdict(),
                "state": "revoked" if certificate.serial in revoked else state,
                "expires": datetime.fromtimestamp(certificate.expires_at, UTC).isoformat(),
                "serial": f"{certificate.serial:x}",
                "hosts": list(certificate.hosts),
                "folder": str(holder.folder(root)),
            }
        )
    return rows
