"""What a run's energy was spent on, in the few words that advice is about."""

from collections.abc import Iterable, Mapping

_USES = {
    "training": ("compute",),
    "transfers": ("upload", "download"),
    "waiting": ("idle",),
    "evaluation": ("evaluate",),
}


def joules_by_use(phase_joules: Iterable[Mapping[str, float | None]]) -> dict[str, float]:
    """The sum over these devices. A use that nobody has a reading for is left out."""
    devices = list(phase_joules)
    readings = {
        use: [joules for each in devices for p in phases if (joules := each.get(p)) is not None]
        for use, phases in _USES.items()
    }
    return {use: sum(joules) for use, joules in readings.items() if joules}
