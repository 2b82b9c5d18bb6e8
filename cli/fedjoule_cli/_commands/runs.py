"""fedjoule runs"""

import json
import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fedjoule import InputError
from fedjoule._console import stdout
from fedjoule._inputs import printable
from fedjoule._model import count
from fedjoule._notices import print_warning
from fedjoule._units import seconds_of
from fedjoule_cli._options.ledger import (
    CarbonOption,
    CurrencyOption,
    PriceOption,
    StateArgument,
    state_dir_of,
    tariff_of,
)
from fedjoule_cli._terminal.output import JsonOption, print_json
from fedjoule_cli._terminal.tables import with_progress

_VERSION = 1


def command(
    state_dir: StateArgument,
    run: Annotated[
        str | None, Argument(metavar="[RUN]", help="Show this run in full: an id or a name.")
    ] = None,
    scenario: Annotated[
        Path | None, Option(metavar="FILE", help="Write RUN's resolved scenario to this file.")
    ] = None,
    price: PriceOption = None,
    currency: CurrencyOption = None,
    carbon: CarbonOption = None,
    prune: Annotated[
        bool, Option("--prune", help="Remove old runs and their journals, for good.")
    ] = False,
    keep: Annotated[int | None, Option(min=0, metavar="N", help="Spare the latest N runs.")] = None,
    older_than: Annotated[
        str | None, Option(metavar="T", help='Spare runs written within this time, such as "30 d".')
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Say what --prune would remove, and remove nothing.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """List the runs in a ledger, show one, or prune old ones.

    All of this is safe beside a live orchestrator. A run in progress is never pruned.

    \b
    Examples:
      fedjoule runs state --price 0.30 --currency EUR --carbon 380
      fedjoule runs state nightly --scenario nightly.toml
      fedjoule runs state --prune --older-than "30 d" --keep 10 --dry-run
    """
    from fedjoule._files import write_scenario
    from fedjoule_cli._views.runs import print_run, print_runs
    from fedjoule_cli._views.sent_apps import print_apps_without_run, sent_app_report
    from fedjoule_orchestrator._ledger import AppRow, Totals, device_ids, read_ledger, run_summary
    from fedjoule_orchestrator._page import stored_scenario

    state_dir, tariff = state_dir_of(state_dir), tariff_of(price, currency, carbon)
    if scenario and run is None:
        raise InputError("--scenario needs a run: `fedjoule runs STATE_DIR RUN --scenario FILE`.")
    if scenario and scenario.suffix.lower() != ".toml":
        raise InputError(f"--scenario {scenario}: the name must end in .toml.")
    if prune:
        if run is not None:
            raise InputError("--prune takes no run. Choose runs with --keep and --older-than.")
        _prune(state_dir, keep, older_than, dry_run, as_json)
        return
    if keep is not None or older_than is not None or dry_run:
        raise InputError("--keep, --older-than and --dry-run need --prune.")
    summaries = []
    with read_ledger(state_dir, check="quick") as ledger:
        rows = ledger.runs() if run is None else [ledger.find_run(run)]
        without_run = ledger.select(
            AppRow, "run_id NOT IN (SELECT run_id FROM runs) ORDER BY rowid"
        )
        others = list(map(sent_app_report, without_run)) if run is None else []
        for row in with_progress(rows, "Adding up", len(rows)):
            totals = Totals(row.run_id).extended(ledger)
            summary = run_summary(ledger, row, totals, totals.devices(device_ids(row)))
            summary |= tariff.charges(summary["energy_joules"])
            sent = ledger.select(AppRow, "run_id = ? ORDER BY rowid", row.run_id)
            summary |= {"operator": row.operator, "sent_apps": list(map(sent_app_report, sent))}
            summaries.append(summary | {"scenario": json.loads(row.scenario_json)})
    if scenario:
        heading = f"The scenario of run {rows[0].run_id}, as it was resolved at its start."
        write_scenario(stored_scenario(rows[0]), scenario, heading=heading)
    if as_json:
        print_json({"version": _VERSION, "runs": summaries, "sent_apps_without_run": others})
    elif run is None:
        print_runs(summaries, tariff)
        print_apps_without_run(others)
    else:
        print_run(summaries[0], stored_scenario(rows[0]), tariff, scenario)


def _prune(
    state_dir: Path, keep: int | None, older_than: str | None, dry_run: bool, as_json: bool
) -> None:
    from fedjoule_orchestrator._ledger import pruning, read_ledger

    if keep is None and older_than is None:
        raise InputError("--prune needs --keep N, --older-than T, or both.")
    # Meant as days or months, these would be read as seconds or minutes, and remove nearly all.
    if older_than is not None and re.fullmatch(r"[\d\s.,_eE+-]*[mM]?\s*", older_than):
        raise InputError(f"--older-than {older_than!r}: give a unit: s, min, h or d.")
    age_seconds = None if older_than is None else seconds_of(older_than, "--older-than")
    with read_ledger(state_dir, check="quick") as ledger:
        rows, total = pruning.prunable(ledger, keep or 0, age_seconds), len(ledger.runs())
    pruned = []
    for row in with_progress(rows, "Pruning", len(rows)):
        size = pruning.journal_bytes(state_dir, row.run_id)
        if pruning.remove_run(state_dir, row, dry_run=dry_run):
            pruned.append((row, size))
        else:
            print_warning(f"run {row.run_id} is being resumed, so it stays")
    if not dry_run:
        pruning.remove_leftovers(state_dir)
    kept = total - len(pruned)
    if as_json:
        listed = [
            {"run_id": row.run_id, "name": row.name, "state": row.state, "journal_bytes": size}
            for row, size in pruned
        ]
        print_json({"version": _VERSION, "dry_run": dry_run, "pruned": listed, "kept": kept})
        return
    for row, _ in pruned:
        stdout.print(f"{row.run_id}  {row.state}  {printable(row.name)}".strip(), soft_wrap=True)
    megabytes = sum(size for _, size in pruned) / 1e6
    stdout.print(
        f"{'Would remove' if dry_run else 'Removed'} {count(len(pruned), 'run')} and "
        f"{megabytes:,.1f} MB of journals, leaving {count(kept, 'run')}."
    )
