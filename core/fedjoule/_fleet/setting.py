"""A setting: the value of each knob that decides how fast a device trains."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias


class Setting(NamedTuple):
    """The value of each knob. None leaves that knob to the operating system.

    The clocks are the CPU's `frequency_hertz`, `gpu_frequency_hertz` and `memory_frequency_hertz`.
    `cores` is how many CPU cores are online, and `power_limit_watts` holds for each GPU.
    """

    frequency_hertz: float
    gpu_frequency_hertz: float | None = None
    memory_frequency_hertz: float | None = None
    cores: float | None = None
    power_limit_watts: float | None = None


# The knobs besides the CPU's clock, which every setting has.
KNOBS = Setting._fields[1:]
Knobs: TypeAlias = tuple[float | None, ...]
NO_KNOBS: Knobs = (None,) * len(KNOBS)
_WORDS = (("GPU {:g} MHz", 1e6), ("memory {:g} MHz", 1e6), ("{:g} cores", 1), ("limit {:g} W", 1))


def knobs_of(setting: Setting) -> dict[str, float]:
    """The knobs besides the CPU's clock that the setting has a value for."""
    return {name: v for name, v in zip(KNOBS, setting[1:], strict=True) if v is not None}


def describe_setting(setting: Setting) -> str:
    clock = f"{setting.frequency_hertz / 1e6:g} MHz"
    return ", ".join([clock, *describe_knobs(setting._asdict())])


def describe_knobs(values: Mapping[str, Any]) -> list[str]:
    """Words for each knob besides the CPU's clock that `values` holds."""
    return [
        text.format(value / unit)
        for name, (text, unit) in zip(KNOBS, _WORDS, strict=True)
        if (value := values.get(name)) is not None
    ]


def mean_knobs(steps: Iterable[tuple[Mapping[str, float], float]]) -> dict[str, Any]:
    """Each knob's mean over the seconds for which it had a value."""
    means: dict[str, tuple[float, float]] = {}
    for values, seconds in steps:
        for name, value in values.items() if seconds > 0 else ():
            mean, so_far = means.get(name, (value, 0.0))
            means[name] = mean + (value - mean) * seconds / (so_far + seconds), so_far + seconds
    return {name: mean for name, (mean, _) in means.items()}
