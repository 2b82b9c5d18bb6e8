"""Hard fleets for NOMA, and checks that share no code with its solver."""

import dataclasses

import numpy as np

from fedjoule._model.noma import shortest_upload_seconds
from support.planning.scenarios import paper_scenario, with_deadline


def scenario_of(count, **columns):
    """`count` copies of the paper's near device, with these columns replaced."""
    paper = paper_scenario()
    devices = paper.devices.take(np.zeros(count, dtype=int))
    devices = dataclasses.replace(devices, ids=tuple(map(str, range(count))), **columns)
    return dataclasses.replace(paper, devices=devices)


def wide_scenario(seed, count, multiple=1.0):
    """Gains up to 100 dB apart, and caps and sizes up to 40 dB, with ties in some fleets."""
    rng = np.random.default_rng(seed)

    def spread(top, decades):
        exponent = rng.choice([0, 0.1, 0.3, 1, 1]) * decades * rng.random(count)
        return top * 10.0 ** -(exponent.round() if rng.random() < 0.2 else exponent)

    scenario = scenario_of(
        count,
        gain=spread(10.0 ** rng.uniform(-10, -4), 10),
        max_power_watts=spread(0.1, 4),
        update_bits=spread(1e7, 4),
        capacitance=10.0 ** rng.uniform(-31, -26),
    )
    return at_multiple(scenario, multiple)


def at_multiple(scenario, multiple):
    """The deadline at a multiple of NOMA's shortest run."""
    seconds = scenario.min_compute_seconds.max() + shortest_upload_seconds(scenario)
    return with_deadline(scenario, multiple * scenario.rounds * float(seconds))


def all_groups(count):
    return (np.arange(1, 2**count)[:, None] >> np.arange(count)) & 1


def group_loads(scenario, power_watts, rate_bps):
    """What each of `all_groups` sends, over what it can carry."""
    devices, channel = scenario.devices, scenario.channel
    groups = all_groups(len(devices))
    snr = groups @ (power_watts * devices.gain) / channel.noise_watts
    capacity_bps = channel.bandwidth_hertz * np.log1p(snr) / np.log(2)
    return groups @ (rate_bps / devices.link_efficiency) / capacity_bps


def sorted_prefix_load(scenario, power_watts, rate_bps):
    """The highest of `group_loads` by a plain sort, for fleets with too many groups to list."""
    devices, channel = scenario.devices, scenario.channel
    snr = power_watts * devices.gain / channel.noise_watts
    sent_bps = rate_bps / devices.link_efficiency
    order = np.argsort(snr / sent_bps)
    capacity_bps = channel.bandwidth_hertz * np.log1p(snr[order].cumsum()) / np.log(2)
    return (sent_bps[order].cumsum() / capacity_bps).max()


def delivered_bps(scenario, power_watts, decoding):
    """The rates of a receiver that cancels each signal once it has decoded it."""
    devices, channel = scenario.devices, scenario.channel
    nats = np.zeros(len(devices))
    for share, rows in decoding:
        received = (power_watts * devices.gain)[rows]
        undecoded = np.append(received[:0:-1].cumsum()[::-1], 0.0)
        nats[rows] += share * np.log1p(received / (channel.noise_watts + undecoded))
    return devices.link_efficiency * channel.bandwidth_hertz * nats / np.log(2)
