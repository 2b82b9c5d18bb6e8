"""Refuse a deadline that cannot be met, and say what stands in the way."""

from dataclasses import replace
from decimal import ROUND_CEILING, Context

from fedjoule._errors import InfeasibleError
from fedjoule._fleet.devices import sharing
from fedjoule._model.cpu import fastest_frequency_hertz
from fedjoule._model.scenario import Scenario, cell_at
from fedjoule._types import Compression
from fedjoule._units.quantities import format_quantity

# A deadline copied from a reported minimum may have been rounded on the way.
_ROUNDING = 1e-9


def require_feasible(
    scenario: Scenario, shortest_seconds: float, usual_compression: Compression = "none"
) -> None:
    """Raise `InfeasibleError` if the deadline is shorter than the shortest run.

    `usual_compression` is the policy's, which holds where the scenario names none.
    """
    if scenario.deadline_seconds >= shortest_seconds * (1 - _ROUNDING):
        return
    # Rounded up, so that the figure shown can itself be used as the deadline.
    enough = float(Context(7, ROUND_CEILING).create_decimal(repr(shortest_seconds)))
    scenario = replace(scenario, compression=scenario.compression or usual_compression)
    raise InfeasibleError(
        f"the deadline of {scenario.deadline_seconds:.7g} s cannot be met: the shortest possible "
        f"run takes {enough:.7g} s. {_bottleneck(scenario, shortest_seconds / scenario.rounds)}",
        shortest_seconds,
    )


def _bottleneck(scenario: Scenario, round_seconds: float) -> str:
    if scenario.is_one_cell:
        return _bottleneck_in_cell(scenario, round_seconds, "A round")
    devices, groups = scenario.devices, sharing(scenario.devices)
    link_seconds = scenario.min_upload_seconds
    link_seconds = link_seconds + devices.update_bits / scenario.links.download_rate_bps
    # Under another access scheme a cell may be quicker than in turns, but not than any device.
    in_turns = groups.max(scenario.min_compute_seconds) + groups.sum(link_seconds)
    alone = groups.max(scenario.min_compute_seconds + scenario.min_upload_seconds)
    is_long_enough = in_turns >= min(round_seconds, in_turns.max()) * (1 - _ROUNDING)
    rows = (groups.group == (alone * is_long_enough).argmax()).nonzero()[0]
    if not devices.is_wired[row := int(rows[0])]:
        name, _, cell = cell_at(scenario, rows)
        place = f"the cell {name!r}" if name else "the cell of [channel]"
        return _bottleneck_in_cell(cell, round_seconds, f"In {place}, a round")
    return (
        f"A round takes {round_seconds:.4g} s, and the wired device {devices.ids[row]!r} limits "
        f"it: it needs {scenario.min_compute_seconds[row]:.4g} s to train flat out, and "
        f"{scenario.min_upload_seconds[row]:.4g} s to upload at "
        f"{format_quantity(float(devices.max_rate_bps[row]), 'rate')}. "
        "Allow more time, or lower the rounds, the local steps or that device's samples."
    )


def _bottleneck_in_cell(scenario: Scenario, round_seconds: float, subject: str) -> str:
    devices = scenario.devices
    cpu, link = (
        int(scenario.min_compute_seconds.argmax()),
        int(scenario.min_upload_seconds.argmax()),
    )
    training_seconds = float(scenario.min_compute_seconds[cpu])
    clock = format_quantity(float(fastest_frequency_hertz(devices)[cpu]), "frequency")
    training = (
        f"the CPU of {devices.ids[cpu]!r} needs {training_seconds:.4g} s flat out, at {clock}"
    )
    sender, link_seconds = devices[link], float(scenario.min_upload_seconds[link])
    rate_bps = sender.update_bits / link_seconds
    ceiling = (
        "its top rate"
        if rate_bps >= sender.max_rate_bps * (1 - _ROUNDING)
        else f"its full power of {format_quantity(sender.max_power_watts, 'power')}"
    )
    upload = (
        f"the slowest link, of {sender.id!r}, needs {link_seconds:.4g} s alone on the channel "
        f"({format_quantity(rate_bps, 'rate')} at {ceiling})"
    )
    one_round = f"{subject} takes {round_seconds:.4g} s"
    if training_seconds >= round_seconds / 2:
        return (
            f"{one_round}, and training limits it: {training}; {upload}. "
            "Allow more time, or lower the rounds, the local steps or that device's samples."
        )
    transfers = scenario.transfers(scenario.compression or "none")
    coding_seconds = float(transfers.coding_seconds.max())
    download_seconds = float(transfers.download_bits.sum()) / scenario.channel.download_rate_bps
    upload_seconds = round_seconds - training_seconds - coding_seconds - download_seconds
    if coding_seconds > max(download_seconds, upload_seconds):
        return (
            f"{one_round}, and compression limits it: a device needs {coding_seconds:.4g} s to "
            f"decode the model and code its update; {training}. Allow more time, set compression "
            'to "none", or give the devices\' true coding_rate.'
        )
    if download_seconds > upload_seconds:
        rate = format_quantity(scenario.channel.download_rate_bps, "rate")
        return (
            f"{one_round}, and the downloads limit it: they take {download_seconds:.4g} s in turn, "
            f"at {rate}; {training}. "
            "Allow more time, or lower the rounds, the update size or the number of devices."
        )
    return (
        f"{one_round}, and the uploads limit it: {upload}; {training}. "
        "Allow more time, or lower the rounds, the update size or the number of devices."
    )
