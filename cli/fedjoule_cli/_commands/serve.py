"""fedjoule serve"""

import logging
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from fedjoule import InputError
from fedjoule_cli._connection import DEFAULT_ADDRESS, CertsOption, InsecureOption
from fedjoule_cli._output import print_json

_LEAST_LEASE_SECONDS = 0.2


def command(
    state: Annotated[Path, Option(metavar="DIR", help="Where the ledger is kept.")],
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="For agents and runs. Port 0 picks a free one.")
    ] = DEFAULT_ADDRESS,
    metrics: Annotated[
        str, Option(metavar="HOST:PORT", help="For /metrics and the live page.")
    ] = "127.0.0.1:9401",
    policy: Annotated[str, Option(help="For runs that name none.")] = "joint-tdma",
    lease: Annotated[
        str, Option(metavar="T", help="After this long a silence a device counts as gone.")
    ] = "4 s",
    journal_size: Annotated[
        str, Option(metavar="SIZE", help="The most disk for the replies that --resume replays.")
    ] = "2 GiB",
    certs: CertsOption = None,
    insecure: InsecureOption = False,
    as_json: Annotated[
        bool, Option("--json", help="Print the addresses as JSON, once listening.")
    ] = False,
) -> None:
    """Run the orchestrator, until it is stopped.

    \b
    Examples:
      fedjoule serve --state state --insecure
    """
    import asyncio

    from fedjoule_cli._quantities import bytes_of, seconds_of
    from fedjoule_cli._service import run_until_signalled, start_logging
    from fedjoule_orchestrator._server import serving
    from fedjoule_orchestrator._settings import Settings
    from fedjoule_proto._transport import Address

    settings = Settings(
        state_dir=state,
        listen=Address.parse(listen, "--listen"),
        metrics=Address.parse(metrics, "--metrics"),
        policy=policy,
        lease_seconds=seconds_of(lease, "--lease"),
        journal_bytes=bytes_of(journal_size, "--journal-size"),
    )
    if settings.lease_seconds < _LEAST_LEASE_SECONDS:
        raise InputError(f"--lease: give at least {_LEAST_LEASE_SECONDS} s.")
    if not insecure:
        raise InputError("plain text needs --insecure.")

    async def serve() -> None:
        async with serving(settings) as listening:
            logging.getLogger("fedjoule").info(
                "listening on %s, with metrics at http://%s/metrics", *listening
            )
            if as_json:
                print_json({name: str(address) for name, address in listening._asdict().items()})
                sys.stdout.flush()
            await asyncio.Future()

    start_logging()
    run_until_signalled(serve())
