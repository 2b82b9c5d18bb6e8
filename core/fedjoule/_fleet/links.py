"""Each device's channel, as columns."""

import math
from collections.abc import Mapping
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from fedjoule._errors import InputError
from fedjoule._fleet.channel import Channel, has_band, unknown_cell_message
from fedjoule._fleet.devices import Fleet, read_only, sharing
from fedjoule._types import Floats


class Links(NamedTuple):
    """The values of `Channel` for each device, or one number where all devices share it.

    A wired device has NaN for its band and its noise. It downloads at its own top rate, if any
    channel has a download rate. `plans_downloads` says whether any device's download is planned.
    """

    bandwidth_hertz: Floats | float
    noise_watts: Floats | float
    download_rate_bps: Floats | float
    receive_share: Floats | float
    plans_downloads: bool


def links_in_cells(fleet: Fleet, channel: Channel, cells: Mapping[str, Channel]) -> Links:
    groups = sharing(fleet)
    names = [fleet.cell_names[number] for number in groups.cell_numbers.tolist()]
    channels = [cells.get(name) or channel_named(name, channel, cells) for name in names]
    has_wired = groups.count > len(channels)
    if has_wired:
        channels.append(Channel(math.nan, math.nan, receive_share=channel.receive_share))

    def column(name: str) -> Floats | float:
        values = np.fromiter(map(attrgetter(name), channels), np.float64, len(channels))
        if (values == values[0]).all():
            return float(values[0])
        return read_only(values.take(groups.group, mode="clip"))

    band, noise, rate, share = map(column, Links._fields[:4])
    if has_wired and any(each.plans_downloads for each in (channel, *cells.values())):
        rate = read_only(np.where(fleet.is_wired, fleet.max_rate_bps, rate))
    return Links(band, noise, rate, share, bool(np.min(rate) < math.inf))


def channel_named(name: str, channel: Channel, cells: Mapping[str, Channel]) -> Channel:
    if name in cells:
        return cells[name]
    if name:
        raise InputError(unknown_cell_message(name, cells))
    if not has_band(channel):
        raise InputError("a device names no cell, but the scenario has no [channel]")
    return channel
