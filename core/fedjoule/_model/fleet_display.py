"""How a scenario shows itself in a shell or a notebook."""

from html import escape

from fedjoule._model.cpu import fastest_frequency_hertz
from fedjoule._model.scenario import Scenario
from fedjoule._units.quantities import format_quantity

_SHOWN_DEVICES = 10
_HEADINGS = ("id", "samples", "gain", "max power", "fastest clock", "CPU model", "update")


def summarise(scenario: Scenario) -> str:
    deadline = format_quantity(scenario.deadline_seconds, "time")
    if scenario.deadline_multiple is not None:
        deadline += f" ({scenario.deadline_multiple:g}x)"
    return (
        f"{count(len(scenario.devices), 'device')}, {count(scenario.rounds, 'round')} of "
        f"{count(scenario.local_steps, 'step')}, deadline {deadline}"
    )


def scenario_html(scenario: Scenario) -> str:
    count, channel = len(scenario.devices), scenario.channel
    fleet = scenario.devices.take(range(min(count, _SHOWN_DEVICES)))
    rows = [
        (
            device.id,
            format_quantity(device.samples, "number"),
            format_quantity(device.gain, "gain"),
            format_quantity(device.max_power_watts, "power"),
            format_quantity(hertz, "frequency"),
            "measured" if device.operating_points else "cubic",
            format_quantity(device.update_bits, "size"),
        )
        for device, hertz in zip(fleet, fastest_frequency_hertz(fleet).tolist(), strict=True)
    ]
    caption = (
        f"{summarise(scenario)}. Bandwidth {format_quantity(channel.bandwidth_hertz, 'frequency')},"
        f" noise {format_quantity(channel.noise_watts, 'power')}, objective {scenario.objective}."
    )
    body = "".join(_row(row, "td") for row in rows)
    more = f"<p>and {count - len(fleet):,} more</p>" if count > len(fleet) else ""
    return (
        f"<p><strong>Scenario</strong>: {escape(caption)}</p>"
        f"<table><thead>{_row(_HEADINGS, 'th')}</thead><tbody>{body}</tbody></table>{more}"
    )


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _row(cells: tuple[str, ...], tag: str) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
