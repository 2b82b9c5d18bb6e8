"""A scenario's devices as a table in a notebook."""

from html import escape

from fedjoule._fleet.devices import Device, Fleet
from fedjoule._model.cpu import fastest_frequency_hertz
from fedjoule._units.quantities import format_quantity

_SHOWN_DEVICES = 10
_HEADINGS = ("id", "samples", "gain", "max power", "fastest clock", "CPU model", "update")


def fleet_html(devices: Fleet, caption: str) -> str:
    fleet = devices.take(range(min(len(devices), _SHOWN_DEVICES)))
    rows = [
        (
            device.id,
            format_quantity(device.samples, "number"),
            *_radio(device),
            format_quantity(hertz, "frequency"),
            "measured" if device.operating_points else "cubic",
            format_quantity(device.update_bits, "size"),
        )
        for device, hertz in zip(fleet, fastest_frequency_hertz(fleet).tolist(), strict=True)
    ]
    body = "".join(html_row("td", row) for row in rows)
    more = f"<p>and {len(devices) - len(fleet):,} more</p>" if len(devices) > len(fleet) else ""
    return (
        f"<p><strong>Scenario</strong>: {escape(caption)}</p>"
        f"<table><thead>{html_row('th', _HEADINGS)}</thead><tbody>{body}</tbody></table>{more}"
    )


def _radio(device: Device) -> tuple[str, str]:
    if device.link == "wired":
        return "wired", ""
    gain = format_quantity(device.gain, "gain") + (f" in {device.cell}" if device.cell else "")
    return gain, format_quantity(device.max_power_watts, "power")


def cell_label(name: str | None) -> str:
    """For a reader, from what `Fleet.cell_of` gives."""
    return "(wired)" if name is None else name or "[channel]"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def html_row(tag: str, cells: tuple[str, ...]) -> str:
    # The class keeps MathJax from typesetting an id that holds dollar signs.
    inner = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)
    return f'<tr class="tex2jax_ignore mathjax_ignore">{inner}</tr>'
