"""`fedjoule init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer


def command(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write.")],
    devices: Annotated[int, typer.Option(metavar="K", help="How many devices.")] = 3,
    rounds: Annotated[
        int | None, typer.Option(metavar="M", help="How many rounds; the deadline follows.")
    ] = None,
) -> None:
    """Write the demo's scenario and Flower app, to edit.

    Writes DIR/scenario.toml and DIR/app, and never overwrites either.

    \b
    Examples:
      fedjoule init lab
      fedjoule init lab --devices 10 --rounds 20
    """
    from fedjoule_cli._starter import write_starter

    write_starter(directory, devices, rounds)
    scenario = shlex.quote(str(directory / "scenario.toml"))
    print(f"Wrote {directory / 'scenario.toml'} and {directory / 'app'}. Next:")
    print(f"  fedjoule plan {scenario}")
    print(f"  fedjoule compare {scenario}")
