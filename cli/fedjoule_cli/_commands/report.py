"""fedjoule report"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from fedjoule import InputError
from fedjoule._command_line import loading_libraries
from fedjoule._console import stderr, stdout
from fedjoule._inputs import printable
from fedjoule._notices import print_warning
from fedjoule_cli._options.ledger import (
    CarbonOption,
    CurrencyOption,
    PriceOption,
    StateArgument,
    state_dir_of,
    tariff_of,
)
from fedjoule_cli._options.period import Period, PeriodOption, SinceOption, UntilOption, period_of
from fedjoule_cli._terminal.output import JsonOption, plugin_output_aside, print_json
from fedjoule_cli._terminal.tables import with_progress
from fedjoule_cli._views.runs import charge_texts, energy_text, outcome_text, policies_text

if TYPE_CHECKING:
    from fedjoule_orchestrator._ledger import LedgerReader, RunRow, Tariff
    from fedjoule_orchestrator._page import ReportedRun

_SUFFIXES = (".html", ".htm", ".json", ".csv")
_DEFAULT_RUNS = 5


def command(
    state_dir: StateArgument,
    out: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="Write .html, .json, or .csv (devices); repeat it. The default is report.html.",
        ),
    ] = None,
    csv: Annotated[
        Path | None, Option(metavar="DIR", help="Write every table here, as CSV files.")
    ] = None,
    run: Annotated[
        list[str] | None, Option(metavar="ID|NAME", help="Report on this run; repeat to compare.")
    ] = None,
    last: Annotated[
        int | None, Option(min=1, metavar="N", help="Or on the latest N runs. The default is 5.")
    ] = None,
    policy: Annotated[
        list[str] | None,
        Option(metavar="P", help="Model this policy; repeat it. The default is every policy."),
    ] = None,
    period: PeriodOption = None,
    since: SinceOption = None,
    until: UntilOption = None,
    price: PriceOption = None,
    currency: CurrencyOption = None,
    carbon: CarbonOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write a self-contained report of runs, with what other policies would have used.

    With --period, --since or --until, print the lab's energy and cost in that time instead. Both
    read the ledger, so the orchestrator may be running or not.

    \b
    Examples:
      fedjoule report state --out report.html
      fedjoule report state --run baseline --run tuned --price 0.30 --currency EUR --carbon 380
      fedjoule report state --last 1 --csv tables --out report.json
      fedjoule report state --period last-month --price 0.30 --currency EUR --out month.csv
    """
    with loading_libraries():
        from fedjoule._files import write_csv
        from fedjoule_orchestrator._ledger import read_ledger
        from fedjoule_orchestrator._page import TABLES, priced_summary, report_data, table_rows

    tariff = tariff_of(price, currency, carbon)
    if chosen := period_of(period, since, until):
        if run or last or policy:
            raise InputError("a period covers every run, so leave out --run, --last and --policy.")
        files = [*(out or ()), *([csv / "period.csv"] if csv else ())]
        _report_period(state_dir, chosen, tariff, files, as_json)
        return
    paths = out or ([] if csv or as_json else [Path("report.html")])
    _check_suffixes(paths, _SUFFIXES, "the name must end in .html, .json or .csv")
    if run and last:
        raise InputError("give --run or --last, not both.")
    with read_ledger(state_dir_of(state_dir), check="quick") as ledger:
        if run:
            rows = list(dict.fromkeys(map(ledger.find_run, run)))
        else:
            rows = ledger.runs()[::-1][: last or _DEFAULT_RUNS]
        runs = _study_all(ledger, rows, policy)
        tables = {csv / f"{table}.csv": table for table in TABLES} if csv else {}
        with stderr.status("Writing"):
            for path in paths:
                _write(path, ledger, runs, tariff)
            for path, table in tables.items():
                write_csv(path, table_rows(ledger, runs, tariff, table))
        summaries = [priced_summary(ledger, each, tariff) for each in runs]
        data = report_data(ledger, runs, tariff) if as_json else None
    if not runs:
        print_warning(f"{state_dir} has no runs yet")
    for each in summaries:
        if each["has_gaps"]:
            print_warning(
                f"the energy of run {each['run_id']} has gaps, so the true total is higher"
            )
        if not as_json:
            charges = charge_texts(each["energy_joules"], tariff)
            facts = [each["run_id"], printable(each["name"]), outcome_text(each)]
            facts += [printable(policies_text(each)), energy_text(each)]
            facts += [f"{name} {text}" for name, text in charges.items()]
            stdout.print("  ".join(filter(None, facts)), soft_wrap=True)
    if as_json:
        print_json(data)
    else:
        stdout.print(f"Wrote {', '.join(map(str, [*paths, *tables]))}", soft_wrap=True)


def _check_suffixes(paths: list[Path], suffixes: tuple[str, ...], rule: str) -> None:
    for path in paths:
        if path.suffix.lower() not in suffixes:
            raise InputError(f"--out {path}: {rule}.")


def _report_period(
    state_dir: Path, period: Period, tariff: "Tariff", paths: list[Path], as_json: bool
) -> None:
    from fedjoule._files import replacing, write_csv
    from fedjoule_cli._views.period import period_rows, print_period
    from fedjoule_orchestrator._ledger import read_ledger
    from fedjoule_orchestrator._ledger.usage import period_usage

    _check_suffixes(paths, (".json", ".csv"), "for a period, the name must end in .json or .csv")
    with read_ledger(state_dir_of(state_dir), check="quick") as ledger:
        usage = period_usage(ledger, *period, tariff)
    for path in paths:
        if path.suffix.lower() == ".csv":
            write_csv(path, period_rows(usage))
        else:
            with replacing(path) as file:
                print(json.dumps(usage, allow_nan=False), file=file)
    if as_json:
        print_json(usage)
        return
    print_period(usage, tariff)
    if paths:
        stdout.print(f"\nWrote {', '.join(map(str, paths))}", soft_wrap=True)


def _study_all(
    ledger: "LedgerReader", rows: list["RunRow"], policies: list[str] | None
) -> list["ReportedRun"]:
    from fedjoule._extensions import built_in_policy_names, load_policy

    if rows and not policies:
        # All will be modelled, and they bring in much of SciPy.
        with loading_libraries():
            for name in sorted(built_in_policy_names()):
                load_policy(name)
    return [_study(ledger, row, policies) for row in rows]


def _study(ledger: "LedgerReader", row: "RunRow", policies: list[str] | None) -> "ReportedRun":
    from fedjoule._extensions import policy_names
    from fedjoule_orchestrator._advice import run_advice
    from fedjoule_orchestrator._ledger import Totals
    from fedjoule_orchestrator._page import ReportedRun, alternatives

    totals = Totals(row.run_id).extended(ledger)
    # Only an installed policy is taken on the ledger's word: a ledger may come from anywhere.
    used = [*(name for _, name in totals.policy_changes), row.policy]
    own = [name for name in used if name in policy_names()]
    names = list(dict.fromkeys([*(policies or policy_names()), *own]))
    with plugin_output_aside():
        steps = with_progress(names, f"Modelling {row.run_id}", len(names))
        return ReportedRun(row, totals, alternatives(row, totals, steps), run_advice(ledger, row))


def _write(path: Path, ledger: "LedgerReader", runs: list["ReportedRun"], tariff: "Tariff") -> None:
    from fedjoule._files import replacing, write_csv
    from fedjoule_orchestrator._page import report_data, table_rows, write_html

    match path.suffix.lower():
        case ".csv":
            write_csv(path, table_rows(ledger, runs, tariff, "devices"))
        case ".json":
            with replacing(path) as file:
                print(json.dumps(report_data(ledger, runs, tariff), allow_nan=False), file=file)
        case _:
            write_html(path, ledger, runs, tariff)
