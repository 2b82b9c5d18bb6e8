"""Devices, scenarios, and the physics of training and sending."""

from fedjoule._fleet.channel import NO_CHANNEL, Channel, has_band
from fedjoule._fleet.devices import (
    COLUMNS,
    NO_RADIO,
    Device,
    as_wired,
    link_fields,
    numbers_of,
    sharing,
)
from fedjoule._fleet.links import Links
from fedjoule._fleet.operating_point import OperatingPoint, has_knobs, point_at, without_knobs
from fedjoule._fleet.setting import (
    KNOBS,
    NO_KNOBS,
    Knobs,
    Setting,
    describe_knobs,
    describe_setting,
    knobs_of,
    mean_knobs,
)
from fedjoule._fleet.sharing import Segments, Sharing, Table
from fedjoule._model.columns import (
    blocks,
    dot,
    extremes,
    largest,
    order_in_rows,
    remembered,
    rising_order,
)
from fedjoule._model.cpu import (
    fastest_frequency_hertz,
    has_tables,
    highest_frequency_hertz,
    lower_hull,
    power_at,
    speed_at,
    top_speed,
)
from fedjoule._model.feasibility import require_feasible
from fedjoule._model.fleet_display import cell_label, count
from fedjoule._model.metering import EnergyReport
from fedjoule._model.noma import (
    nats_per_hertz,
    received_snr,
    shortest_upload_seconds,
    shortest_uploads_by_group,
)
from fedjoule._model.radio import (
    floor_upload_seconds,
    has_power_floor,
    link_rate_bps,
    power_for_rate_watts,
    receiving_watts,
    sending_watts,
)
from fedjoule._model.result import (
    DeviceEnergy,
    DeviceResult,
    RoundResult,
    RunResult,
    combined_source,
)
from fedjoule._model.savings import ENERGY_NAMES, saving, saving_lines
from fedjoule._model.scenario import (
    AppKeys,
    Scenario,
    describe_fleet,
    shortest_tdma_run_seconds,
    summarise,
    with_option,
)
