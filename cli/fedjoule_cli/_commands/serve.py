"""fedjoule serve"""

import logging
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from fedjoule import InputError
from fedjoule._command_line import LogFormat, LogFormatOption, start_logging
from fedjoule_cli._options.connection import (
    DEFAULT_ADDRESS,
    CertsOption,
    InsecureOption,
)
from fedjoule_cli._terminal.output import print_json

_LEAST_LEASE_SECONDS = 0.2


def command(
    state: Annotated[Path, Option(metavar="DIR", help="Where the ledger is kept.")],
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="For agents and runs. Port 0 picks a free one.")
    ] = DEFAULT_ADDRESS,
    metrics: Annotated[
        str, Option(metavar="HOST:PORT", help="For /metrics and the live page.")
    ] = "127.0.0.1:9401",
    metrics_tls: Annotated[
        bool,
        Option("--metrics-tls", help="Serve --metrics over TLS, with the certificate in --certs."),
    ] = False,
    metrics_cert: Annotated[
        Path | None, Option(metavar="FILE", help="Or with this certificate chain, in PEM form.")
    ] = None,
    metrics_key: Annotated[
        Path | None, Option(metavar="FILE", help="The key of --metrics-cert.")
    ] = None,
    metrics_token_file: Annotated[
        Path | None,
        Option(metavar="FILE", help="Answer on --metrics only those who send the token in it."),
    ] = None,
    metrics_totals: Annotated[
        bool, Option("--metrics-totals", help="Export the fleet's totals, and no device's series.")
    ] = False,
    metrics_expiry: Annotated[
        str, Option(metavar="T", help="How long the series of a device outlast its leaving.")
    ] = "15 min",
    policy: Annotated[str, Option(help="For runs that name none.")] = "joint-tdma",
    lease: Annotated[
        str | None,
        Option(
            metavar="T",
            help="After this long a silence a device counts as gone. By default 4 s, which grows "
            "to 10 s between 500 and 1,250 devices.",
        ),
    ] = None,
    journal_size: Annotated[
        str | None,
        Option(
            metavar="SIZE",
            help="The most disk for the replies that --resume replays. By default half of the "
            "free space, and at least 2 GiB.",
        ),
    ] = None,
    max_devices: Annotated[
        int, Option(metavar="N", min=1, help="More than these must wait for a place.")
    ] = 5000,
    max_update_size: Annotated[
        str, Option(metavar="SIZE", help="The largest model or reply.")
    ] = "1 GiB",
    log_format: LogFormatOption = LogFormat.TEXT,
    certs: CertsOption = None,
    insecure: InsecureOption = False,
    as_json: Annotated[
        bool, Option("--json", help="Print the addresses as JSON, once listening.")
    ] = False,
) -> None:
    """Run the orchestrator, until it is stopped.

    \b
    Examples:
      fedjoule serve --state state --certs certs --listen 0.0.0.0:9400
      fedjoule serve --state state --insecure
      fedjoule serve --state state --certs certs --metrics-tls --metrics-token-file token
    """
    import asyncio

    from fedjoule._command_line import run_until_signalled
    from fedjoule._units import bytes_of, seconds_of
    from fedjoule_orchestrator._server import serving
    from fedjoule_orchestrator._settings import Settings
    from fedjoule_proto._channels import Address, check_security

    start_logging(log_format)
    settings = Settings(
        state_dir=state,
        listen=Address.parse(listen, "--listen"),
        metrics=Address.parse(metrics, "--metrics"),
        certs_dir=certs,
        metrics_tls=_tls_files(metrics_tls, metrics_cert, metrics_key, certs),
        metrics_token_file=metrics_token_file,
        max_devices=max_devices,
        max_update_bytes=bytes_of(max_update_size, "--max-update-size"),
        metrics_totals=metrics_totals,
        metrics_expiry_seconds=seconds_of(metrics_expiry, "--metrics-expiry"),
        policy=policy,
        lease_seconds=Settings.lease_seconds if lease is None else seconds_of(lease, "--lease"),
        lease_grows=lease is None,
        journal_bytes=None if journal_size is None else bytes_of(journal_size, "--journal-size"),
    )
    if settings.lease_seconds < _LEAST_LEASE_SECONDS:
        raise InputError(f"--lease: give at least {_LEAST_LEASE_SECONDS} s.")
    if not settings.max_update_bytes:
        raise InputError("--max-update-size: give at least 1 B.")
    check_security(settings.listen, certs, insecure)

    async def serve() -> None:
        async with serving(settings) as listening:
            logging.getLogger("fedjoule").info(
                "listening on %s, with metrics at %s://%s/metrics",
                listening.orchestrator,
                "https" if settings.metrics_tls else "http",
                listening.metrics,
            )
            if as_json:
                print_json({name: str(address) for name, address in listening._asdict().items()})
                sys.stdout.flush()
            await asyncio.Future()

    run_until_signalled(serve())


def _tls_files(
    is_wanted: bool, certificate: Path | None, key: Path | None, certs: Path | None
) -> tuple[Path, Path] | None:
    from fedjoule_proto._channels import CERTIFICATE_FILE, KEY_FILE

    if certificate and key:
        return certificate, key
    if certificate or key:
        raise InputError("give --metrics-cert and --metrics-key together.")
    if not is_wanted:
        return None
    if certs is None:
        raise InputError("--metrics-tls needs --certs, or else --metrics-cert and --metrics-key.")
    return certs / CERTIFICATE_FILE, certs / KEY_FILE
