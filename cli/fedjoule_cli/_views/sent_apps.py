"""Who sent which bundle, as `fedjoule runs` shows it."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from fedjoule._console import stdout
from fedjoule._inputs import printable

if TYPE_CHECKING:
    from fedjoule_orchestrator._ledger import AppRow

_SHORT_DIGEST = 12
_LATEST_SHOWN = 10


def sent_app_report(row: "AppRow") -> dict[str, Any]:
    sent_at = datetime.fromtimestamp(row.sent_at, UTC).isoformat(timespec="seconds")
    return row._asdict() | {"sent_at": sent_at}


def senders_text(sent: list[dict[str, Any]]) -> str:
    """For a table's cell."""
    texts = (f"{app['digest'][:_SHORT_DIGEST]} by {app['operator'] or '?'}" for app in sent)
    return ", ".join(dict.fromkeys(texts))


def sent_app_text(app: dict[str, Any]) -> str:
    when = f"{datetime.fromisoformat(app['sent_at']).astimezone():%Y-%m-%d %H:%M:%S %Z}"
    sender = app["operator"] or "a caller without a certificate"
    return f"{app['digest']} ({app['size_bytes']:,} bytes), sent by {sender} on {when}"


def print_apps_without_run(sent: list[dict[str, Any]]) -> None:
    if not sent:
        return
    stdout.print("Apps sent for runs that have not started, never did, or have been pruned:")
    for app in sent[-_LATEST_SHOWN:]:
        text = f"  {app['run_id']}  {app['name']} {app['version']}  {sent_app_text(app)}"
        stdout.print(printable(text), soft_wrap=True)
    if len(sent) > _LATEST_SHOWN:
        stdout.print(f"  and {len(sent) - _LATEST_SHOWN:,} earlier ones, which --json lists")
