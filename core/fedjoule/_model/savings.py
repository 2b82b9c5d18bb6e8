"""A saving, as a share and in words."""

from fedjoule._types import Objective
from fedjoule._units.quantities import format_quantity

ENERGY_NAMES: dict[Objective, str] = {"above-idle": "above idle", "total": "in total"}


def saving(joules: float | None, flat_out_joules: float | None) -> float | None:
    """Negative where more was used. None where a figure is missing."""
    return 1 - joules / flat_out_joules if joules is not None and flat_out_joules else None


def saving_lines(
    objective: Objective,
    total: tuple[float | None, float | None],
    above_idle: tuple[float | None, float | None],
) -> list[str]:
    """Each pair is what was used, and flat out. The objective's line comes first."""
    pairs = {"total": total, "above-idle": above_idle}
    has_idle_power = (
        total[1] is None or above_idle[1] is None or total[1] > above_idle[1] * 1.000001
    )
    lines = []
    kinds: list[Objective] = ["total"]
    if has_idle_power:
        kinds.insert(objective == "total", "above-idle")
    for kind in kinds:
        joules, flat_out_joules = pairs[kind]
        if (share := saving(joules, flat_out_joules)) is None or flat_out_joules is None:
            continue
        name = f" {ENERGY_NAMES[kind]}" + " (the objective)" * (kind == objective)
        lines.append(
            f"{share:z.0%}{name * has_idle_power} against running flat out, "
            f"{format_quantity(flat_out_joules, 'energy')} (modelled)"
        )
    return lines
