"""fedjoule repair"""

from typing import Annotated

from typer import Exit, Option

from fedjoule._console import stdout
from fedjoule._inputs import printable
from fedjoule._model import count
from fedjoule_cli._options.ledger import StateArgument, state_dir_of
from fedjoule_cli._terminal.output import JsonOption, print_json

_VERSION = 1


def command(
    state_dir: StateArgument,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Change nothing, and exit with 1 if there is damage.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Check every row of a ledger, and rebuild a damaged one from what can be read.

    Stop the orchestrator first. The damaged file is kept, in a folder within STATE_DIR.

    \b
    Examples:
      fedjoule repair state --dry-run
      fedjoule repair state
    """
    from fedjoule_orchestrator._ledger.repair import repair_ledger

    repair = repair_ledger(state_dir_of(state_dir), dry_run=dry_run)
    if as_json:
        found = repair and {
            **repair._asdict(),
            "runs": [run._asdict() for run in repair.runs],
            "damaged_dir": repair.damaged_dir and str(repair.damaged_dir),
        }
        print_json({"version": _VERSION, "dry_run": dry_run, "damage": None, **(found or {})})
    elif repair is None:
        stdout.print("The ledger is not damaged, so nothing was changed.")
    else:
        lines = [f"The ledger is damaged: {printable(repair.damage)}."]
        for run in repair.runs:
            sequel = "; it can be resumed" * run.can_resume
            title = f"{run.run_id}  {printable(run.name)}".strip()
            lines.append(f"{title}  {run.state}, {count(run.rounds_kept, 'round')} kept{sequel}")
        lines += [f"{printable(id)}  lost" for id in repair.lost_run_ids]
        saved = count(len(repair.runs), "run")
        lines.append(
            f"A repair would save {saved}."
            if dry_run
            else f"Saved {saved} in a new ledger. The damaged one is in {repair.damaged_dir}."
        )
        stdout.print("\n".join(lines), soft_wrap=True)
    if repair and dry_run:
        raise Exit(1)
