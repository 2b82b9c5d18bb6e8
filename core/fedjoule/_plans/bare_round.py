"""A round without downloads and coding, for policies that plan only training and uploads."""

from dataclasses import replace

import numpy as np

from fedjoule._fleet.devices import sharing
from fedjoule._model.scenario import Scenario
from fedjoule._plans.plan import Plan, workload
from fedjoule._types import Compression, Floats

# A scenario's deadline is positive, even where downloads alone pass it.
_NO_TIME_SECONDS = 1e-9


def bare_scenario(scenario: Scenario, compression: Compression) -> tuple[Scenario, float]:
    """The scenario with coded update sizes, and the seconds that were taken off its deadline."""
    links = scenario.links
    if compression == "none" and not links.plans_downloads:
        return scenario, 0.0
    transfers = scenario.transfers(compression)
    if scenario.is_one_cell:
        round_seconds = float(transfers.coding_seconds.max())
        if links.plans_downloads:
            round_seconds += (
                float(transfers.download_bits.sum()) / scenario.channel.download_rate_bps
            )
    else:
        round_seconds = float(transfer_seconds_by_group(scenario, compression).max())
    seconds = scenario.rounds * round_seconds
    bare = replace(
        without_downloads(scenario),
        devices=scenario.devices.with_columns(update_bits=transfers.update_bits),
        compression=scenario.compression and "none",
        deadline_seconds=max(scenario.deadline_seconds - seconds, _NO_TIME_SECONDS),
        deadline_multiple=None,
    )
    return bare, seconds


def without_downloads(scenario: Scenario) -> Scenario:
    channel, *cells = (
        replace(each, download_rate_bps=np.inf) if each.plans_downloads else each
        for each in (scenario.channel, *scenario.cells.values())
    )
    return replace(scenario, channel=channel, cells=dict(zip(scenario.cells, cells, strict=True)))


def transfer_seconds_by_group(scenario: Scenario, compression: Compression) -> Floats:
    """What downloads and coding take of a round, in each group of `sharing`."""
    groups, transfers = sharing(scenario.devices), scenario.transfers(compression)
    download_seconds = transfers.download_bits / scenario.links.download_rate_bps
    return groups.max(transfers.coding_seconds) + groups.sum(download_seconds)


def after_downloads(plan: Plan, planned_coding_seconds: float) -> Plan:
    """Move the uploads of a bare round back, behind the downloads and the coding."""
    load = workload(plan)
    coding_seconds = max(float(load.coding_seconds.max()) - planned_coding_seconds, 0.0)
    start = plan.upload_start_seconds + (load.downloads_end_seconds + coding_seconds)
    start = np.where(plan.local_steps > 0, start, 0.0)
    start.flags.writeable = False
    return replace(plan, upload_start_seconds=start)
