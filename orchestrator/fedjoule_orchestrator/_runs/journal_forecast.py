"""Tell a run early that its replies will not fit in the journal."""

import math

from fedjoule_orchestrator._ledger.journal import Journal


def outgrowth_warning(
    journal: Journal, run_id: str, round_bytes: int, rounds_done: int, rounds: int
) -> str | None:
    """None if the rounds to go fit, at `round_bytes` each."""
    used_bytes = journal.used_bytes(run_id)
    needed_bytes = used_bytes + round_bytes * (rounds - rounds_done)
    room_bytes = min(share_bytes := journal.room_bytes(run_id), disk_bytes := journal.disk_bytes())
    if needed_bytes <= room_bytes or rounds <= rounds_done or not round_bytes:
        return None
    round = rounds_done + max(room_bytes - used_bytes, 0) // round_bytes + 1
    when = f"in round {round} of {rounds}, at {_size(round_bytes)} of replies a round"
    if disk_bytes < share_bytes:
        return (
            f"the journal will fill the orchestrator's disk {when}, and the run will stop there. "
            "Free some space, or give `fedjoule serve` a --journal-size that fits"
        )
    return (
        f"the run will outgrow the journal {when}. From then on it cannot be resumed, though it "
        f"goes on. It needs a --journal-size of {_size(1.1 * needed_bytes)}, and `fedjoule serve` "
        f"has {_size(share_bytes)}{' left by other runs' * (share_bytes < journal.cap_bytes)}"
    )


def _size(size_bytes: float) -> str:
    power = min(int(math.log10(max(size_bytes, 1))) // 3, 3)
    return f"{float(f'{size_bytes / 1000**power:.3g}'):g} {('B', 'kB', 'MB', 'GB')[power]}"
