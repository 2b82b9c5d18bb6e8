from fedjoule_proto.v1 import common_pb2 as _common_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class FromAgent(_message.Message):
    __slots__ = ("clock_seconds", "register", "heartbeat", "prepared", "delivered", "ready", "upload", "chunk", "outcome", "energy", "run_ended", "standby", "batch", "progress", "app", "fetch_app", "app_specs")
    class Batch(_message.Message):
        __slots__ = ("messages",)
        MESSAGES_FIELD_NUMBER: _ClassVar[int]
        messages: _containers.RepeatedCompositeFieldContainer[FromAgent]
        def __init__(self, messages: _Optional[_Iterable[_Union[FromAgent, _Mapping]]] = ...) -> None: ...
    CLOCK_SECONDS_FIELD_NUMBER: _ClassVar[int]
    REGISTER_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    PREPARED_FIELD_NUMBER: _ClassVar[int]
    DELIVERED_FIELD_NUMBER: _ClassVar[int]
    READY_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    ENERGY_FIELD_NUMBER: _ClassVar[int]
    RUN_ENDED_FIELD_NUMBER: _ClassVar[int]
    STANDBY_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    APP_FIELD_NUMBER: _ClassVar[int]
    FETCH_APP_FIELD_NUMBER: _ClassVar[int]
    APP_SPECS_FIELD_NUMBER: _ClassVar[int]
    clock_seconds: float
    register: Register
    heartbeat: Heartbeat
    prepared: Prepared
    delivered: Delivered
    ready: Ready
    upload: Upload
    chunk: _common_pb2.Chunk
    outcome: Outcome
    energy: EnergyReport
    run_ended: RunEnded
    standby: StandbyReport
    batch: FromAgent.Batch
    progress: Progress
    app: _common_pb2.AppIdentity
    fetch_app: FetchApp
    app_specs: AppSpecs
    def __init__(self, clock_seconds: _Optional[float] = ..., register: _Optional[_Union[Register, _Mapping]] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., prepared: _Optional[_Union[Prepared, _Mapping]] = ..., delivered: _Optional[_Union[Delivered, _Mapping]] = ..., ready: _Optional[_Union[Ready, _Mapping]] = ..., upload: _Optional[_Union[Upload, _Mapping]] = ..., chunk: _Optional[_Union[_common_pb2.Chunk, _Mapping]] = ..., outcome: _Optional[_Union[Outcome, _Mapping]] = ..., energy: _Optional[_Union[EnergyReport, _Mapping]] = ..., run_ended: _Optional[_Union[RunEnded, _Mapping]] = ..., standby: _Optional[_Union[StandbyReport, _Mapping]] = ..., batch: _Optional[_Union[FromAgent.Batch, _Mapping]] = ..., progress: _Optional[_Union[Progress, _Mapping]] = ..., app: _Optional[_Union[_common_pb2.AppIdentity, _Mapping]] = ..., fetch_app: _Optional[_Union[FetchApp, _Mapping]] = ..., app_specs: _Optional[_Union[AppSpecs, _Mapping]] = ...) -> None: ...

class ToAgent(_message.Message):
    __slots__ = ("welcome", "lease", "prepare", "task", "chunk", "grant", "cancel", "end_run", "batch", "sit_out", "progress", "identify_app", "app_part", "describe_for_app")
    class Batch(_message.Message):
        __slots__ = ("messages",)
        MESSAGES_FIELD_NUMBER: _ClassVar[int]
        messages: _containers.RepeatedCompositeFieldContainer[ToAgent]
        def __init__(self, messages: _Optional[_Iterable[_Union[ToAgent, _Mapping]]] = ...) -> None: ...
    WELCOME_FIELD_NUMBER: _ClassVar[int]
    LEASE_FIELD_NUMBER: _ClassVar[int]
    PREPARE_FIELD_NUMBER: _ClassVar[int]
    TASK_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    GRANT_FIELD_NUMBER: _ClassVar[int]
    CANCEL_FIELD_NUMBER: _ClassVar[int]
    END_RUN_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    SIT_OUT_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    IDENTIFY_APP_FIELD_NUMBER: _ClassVar[int]
    APP_PART_FIELD_NUMBER: _ClassVar[int]
    DESCRIBE_FOR_APP_FIELD_NUMBER: _ClassVar[int]
    welcome: Welcome
    lease: Lease
    prepare: Prepare
    task: Task
    chunk: _common_pb2.Chunk
    grant: Grant
    cancel: Cancel
    end_run: EndRun
    batch: ToAgent.Batch
    sit_out: SitOut
    progress: Progress
    identify_app: IdentifyApp
    app_part: AppPart
    describe_for_app: _common_pb2.AppIdentity
    def __init__(self, welcome: _Optional[_Union[Welcome, _Mapping]] = ..., lease: _Optional[_Union[Lease, _Mapping]] = ..., prepare: _Optional[_Union[Prepare, _Mapping]] = ..., task: _Optional[_Union[Task, _Mapping]] = ..., chunk: _Optional[_Union[_common_pb2.Chunk, _Mapping]] = ..., grant: _Optional[_Union[Grant, _Mapping]] = ..., cancel: _Optional[_Union[Cancel, _Mapping]] = ..., end_run: _Optional[_Union[EndRun, _Mapping]] = ..., batch: _Optional[_Union[ToAgent.Batch, _Mapping]] = ..., sit_out: _Optional[_Union[SitOut, _Mapping]] = ..., progress: _Optional[_Union[Progress, _Mapping]] = ..., identify_app: _Optional[_Union[IdentifyApp, _Mapping]] = ..., app_part: _Optional[_Union[AppPart, _Mapping]] = ..., describe_for_app: _Optional[_Union[_common_pb2.AppIdentity, _Mapping]] = ...) -> None: ...

class OperatingPoint(_message.Message):
    __slots__ = ("frequency_hertz", "power_watts", "samples_per_second", "gpu_frequency_hertz", "memory_frequency_hertz", "cores", "power_limit_watts")
    FREQUENCY_HERTZ_FIELD_NUMBER: _ClassVar[int]
    POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    SAMPLES_PER_SECOND_FIELD_NUMBER: _ClassVar[int]
    GPU_FREQUENCY_HERTZ_FIELD_NUMBER: _ClassVar[int]
    MEMORY_FREQUENCY_HERTZ_FIELD_NUMBER: _ClassVar[int]
    CORES_FIELD_NUMBER: _ClassVar[int]
    POWER_LIMIT_WATTS_FIELD_NUMBER: _ClassVar[int]
    frequency_hertz: float
    power_watts: float
    samples_per_second: float
    gpu_frequency_hertz: float
    memory_frequency_hertz: float
    cores: float
    power_limit_watts: float
    def __init__(self, frequency_hertz: _Optional[float] = ..., power_watts: _Optional[float] = ..., samples_per_second: _Optional[float] = ..., gpu_frequency_hertz: _Optional[float] = ..., memory_frequency_hertz: _Optional[float] = ..., cores: _Optional[float] = ..., power_limit_watts: _Optional[float] = ...) -> None: ...

class KnobRange(_message.Message):
    __slots__ = ("name", "values", "is_continuous")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    IS_CONTINUOUS_FIELD_NUMBER: _ClassVar[int]
    name: str
    values: _containers.RepeatedScalarFieldContainer[float]
    is_continuous: bool
    def __init__(self, name: _Optional[str] = ..., values: _Optional[_Iterable[float]] = ..., is_continuous: _Optional[bool] = ...) -> None: ...

class DeviceSpecs(_message.Message):
    __slots__ = ("samples", "update_bits", "gain", "max_power_watts", "flops_per_sample", "flops_per_cycle", "max_frequency_hertz", "capacitance", "idle_power_watts", "circuit_power_watts", "amplifier_efficiency", "link_efficiency", "max_rate_bps", "energy_budget_joules", "operating_points", "frequencies_hertz", "fixed_speed", "switch_seconds", "points_with_knobs", "knobs", "min_power_watts", "bandwidth_hertz", "noise_watts", "download_rate_bps", "cell", "wired")
    SAMPLES_FIELD_NUMBER: _ClassVar[int]
    UPDATE_BITS_FIELD_NUMBER: _ClassVar[int]
    GAIN_FIELD_NUMBER: _ClassVar[int]
    MAX_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    FLOPS_PER_SAMPLE_FIELD_NUMBER: _ClassVar[int]
    FLOPS_PER_CYCLE_FIELD_NUMBER: _ClassVar[int]
    MAX_FREQUENCY_HERTZ_FIELD_NUMBER: _ClassVar[int]
    CAPACITANCE_FIELD_NUMBER: _ClassVar[int]
    IDLE_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    CIRCUIT_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    AMPLIFIER_EFFICIENCY_FIELD_NUMBER: _ClassVar[int]
    LINK_EFFICIENCY_FIELD_NUMBER: _ClassVar[int]
    MAX_RATE_BPS_FIELD_NUMBER: _ClassVar[int]
    ENERGY_BUDGET_JOULES_FIELD_NUMBER: _ClassVar[int]
    OPERATING_POINTS_FIELD_NUMBER: _ClassVar[int]
    FREQUENCIES_HERTZ_FIELD_NUMBER: _ClassVar[int]
    FIXED_SPEED_FIELD_NUMBER: _ClassVar[int]
    SWITCH_SECONDS_FIELD_NUMBER: _ClassVar[int]
    POINTS_WITH_KNOBS_FIELD_NUMBER: _ClassVar[int]
    KNOBS_FIELD_NUMBER: _ClassVar[int]
    MIN_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    BANDWIDTH_HERTZ_FIELD_NUMBER: _ClassVar[int]
    NOISE_WATTS_FIELD_NUMBER: _ClassVar[int]
    DOWNLOAD_RATE_BPS_FIELD_NUMBER: _ClassVar[int]
    CELL_FIELD_NUMBER: _ClassVar[int]
    WIRED_FIELD_NUMBER: _ClassVar[int]
    samples: float
    update_bits: float
    gain: float
    max_power_watts: float
    flops_per_sample: float
    flops_per_cycle: float
    max_frequency_hertz: float
    capacitance: float
    idle_power_watts: float
    circuit_power_watts: float
    amplifier_efficiency: float
    link_efficiency: float
    max_rate_bps: float
    energy_budget_joules: float
    operating_points: _containers.RepeatedCompositeFieldContainer[OperatingPoint]
    frequencies_hertz: _containers.RepeatedScalarFieldContainer[float]
    fixed_speed: bool
    switch_seconds: float
    points_with_knobs: _containers.RepeatedCompositeFieldContainer[OperatingPoint]
    knobs: _containers.RepeatedCompositeFieldContainer[KnobRange]
    min_power_watts: float
    bandwidth_hertz: float
    noise_watts: float
    download_rate_bps: float
    cell: str
    wired: bool
    def __init__(self, samples: _Optional[float] = ..., update_bits: _Optional[float] = ..., gain: _Optional[float] = ..., max_power_watts: _Optional[float] = ..., flops_per_sample: _Optional[float] = ..., flops_per_cycle: _Optional[float] = ..., max_frequency_hertz: _Optional[float] = ..., capacitance: _Optional[float] = ..., idle_power_watts: _Optional[float] = ..., circuit_power_watts: _Optional[float] = ..., amplifier_efficiency: _Optional[float] = ..., link_efficiency: _Optional[float] = ..., max_rate_bps: _Optional[float] = ..., energy_budget_joules: _Optional[float] = ..., operating_points: _Optional[_Iterable[_Union[OperatingPoint, _Mapping]]] = ..., frequencies_hertz: _Optional[_Iterable[float]] = ..., fixed_speed: _Optional[bool] = ..., switch_seconds: _Optional[float] = ..., points_with_knobs: _Optional[_Iterable[_Union[OperatingPoint, _Mapping]]] = ..., knobs: _Optional[_Iterable[_Union[KnobRange, _Mapping]]] = ..., min_power_watts: _Optional[float] = ..., bandwidth_hertz: _Optional[float] = ..., noise_watts: _Optional[float] = ..., download_rate_bps: _Optional[float] = ..., cell: _Optional[str] = ..., wired: _Optional[bool] = ...) -> None: ...

class LinkLimits(_message.Message):
    __slots__ = ("min_power_watts", "expected_rate_bps", "access_point", "wired", "wire_speed_bps")
    MIN_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    EXPECTED_RATE_BPS_FIELD_NUMBER: _ClassVar[int]
    ACCESS_POINT_FIELD_NUMBER: _ClassVar[int]
    WIRED_FIELD_NUMBER: _ClassVar[int]
    WIRE_SPEED_BPS_FIELD_NUMBER: _ClassVar[int]
    min_power_watts: float
    expected_rate_bps: float
    access_point: str
    wired: bool
    wire_speed_bps: float
    def __init__(self, min_power_watts: _Optional[float] = ..., expected_rate_bps: _Optional[float] = ..., access_point: _Optional[str] = ..., wired: _Optional[bool] = ..., wire_speed_bps: _Optional[float] = ...) -> None: ...

class Register(_message.Message):
    __slots__ = ("device_id", "boot_id", "specs", "app", "energy_source", "agent_version", "takes_work", "resumes", "link", "codec_version", "answers_identify_app", "meters_standby", "accepts_apps", "takes_longer_lease")
    DEVICE_ID_FIELD_NUMBER: _ClassVar[int]
    BOOT_ID_FIELD_NUMBER: _ClassVar[int]
    SPECS_FIELD_NUMBER: _ClassVar[int]
    APP_FIELD_NUMBER: _ClassVar[int]
    ENERGY_SOURCE_FIELD_NUMBER: _ClassVar[int]
    AGENT_VERSION_FIELD_NUMBER: _ClassVar[int]
    TAKES_WORK_FIELD_NUMBER: _ClassVar[int]
    RESUMES_FIELD_NUMBER: _ClassVar[int]
    LINK_FIELD_NUMBER: _ClassVar[int]
    CODEC_VERSION_FIELD_NUMBER: _ClassVar[int]
    ANSWERS_IDENTIFY_APP_FIELD_NUMBER: _ClassVar[int]
    METERS_STANDBY_FIELD_NUMBER: _ClassVar[int]
    ACCEPTS_APPS_FIELD_NUMBER: _ClassVar[int]
    TAKES_LONGER_LEASE_FIELD_NUMBER: _ClassVar[int]
    device_id: str
    boot_id: str
    specs: DeviceSpecs
    app: _common_pb2.AppIdentity
    energy_source: str
    agent_version: str
    takes_work: bool
    resumes: bool
    link: LinkLimits
    codec_version: int
    answers_identify_app: bool
    meters_standby: bool
    accepts_apps: bool
    takes_longer_lease: bool
    def __init__(self, device_id: _Optional[str] = ..., boot_id: _Optional[str] = ..., specs: _Optional[_Union[DeviceSpecs, _Mapping]] = ..., app: _Optional[_Union[_common_pb2.AppIdentity, _Mapping]] = ..., energy_source: _Optional[str] = ..., agent_version: _Optional[str] = ..., takes_work: _Optional[bool] = ..., resumes: _Optional[bool] = ..., link: _Optional[_Union[LinkLimits, _Mapping]] = ..., codec_version: _Optional[int] = ..., answers_identify_app: _Optional[bool] = ..., meters_standby: _Optional[bool] = ..., accepts_apps: _Optional[bool] = ..., takes_longer_lease: _Optional[bool] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("heartbeat_seconds", "lease_seconds", "run_id", "resumes", "takes_standby")
    HEARTBEAT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    LEASE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    RESUMES_FIELD_NUMBER: _ClassVar[int]
    TAKES_STANDBY_FIELD_NUMBER: _ClassVar[int]
    heartbeat_seconds: float
    lease_seconds: float
    run_id: str
    resumes: bool
    takes_standby: bool
    def __init__(self, heartbeat_seconds: _Optional[float] = ..., lease_seconds: _Optional[float] = ..., run_id: _Optional[str] = ..., resumes: _Optional[bool] = ..., takes_standby: _Optional[bool] = ...) -> None: ...

class Heartbeat(_message.Message):
    __slots__ = ("gain", "battery_fraction", "power_watts", "link")
    GAIN_FIELD_NUMBER: _ClassVar[int]
    BATTERY_FRACTION_FIELD_NUMBER: _ClassVar[int]
    POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    LINK_FIELD_NUMBER: _ClassVar[int]
    gain: float
    battery_fraction: float
    power_watts: float
    link: LinkLimits
    def __init__(self, gain: _Optional[float] = ..., battery_fraction: _Optional[float] = ..., power_watts: _Optional[float] = ..., link: _Optional[_Union[LinkLimits, _Mapping]] = ...) -> None: ...

class Lease(_message.Message):
    __slots__ = ("recorded_report", "recorded_standby", "heartbeat_seconds", "lease_seconds")
    RECORDED_REPORT_FIELD_NUMBER: _ClassVar[int]
    RECORDED_STANDBY_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    LEASE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    recorded_report: int
    recorded_standby: StandbyId
    heartbeat_seconds: float
    lease_seconds: float
    def __init__(self, recorded_report: _Optional[int] = ..., recorded_standby: _Optional[_Union[StandbyId, _Mapping]] = ..., heartbeat_seconds: _Optional[float] = ..., lease_seconds: _Optional[float] = ...) -> None: ...

class Prepare(_message.Message):
    __slots__ = ("run_id", "run_config", "seed", "app")
    class RunConfigEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: _common_pb2.ConfigValue
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[_common_pb2.ConfigValue, _Mapping]] = ...) -> None: ...
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    RUN_CONFIG_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    APP_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    run_config: _containers.MessageMap[str, _common_pb2.ConfigValue]
    seed: int
    app: SentApp
    def __init__(self, run_id: _Optional[str] = ..., run_config: _Optional[_Mapping[str, _common_pb2.ConfigValue]] = ..., seed: _Optional[int] = ..., app: _Optional[_Union[SentApp, _Mapping]] = ...) -> None: ...

class SentApp(_message.Message):
    __slots__ = ("identity", "digest", "size_bytes")
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    identity: _common_pb2.AppIdentity
    digest: str
    size_bytes: int
    def __init__(self, identity: _Optional[_Union[_common_pb2.AppIdentity, _Mapping]] = ..., digest: _Optional[str] = ..., size_bytes: _Optional[int] = ...) -> None: ...

class FetchApp(_message.Message):
    __slots__ = ("run_id", "digest", "offset", "most_bytes")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    MOST_BYTES_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    digest: str
    offset: int
    most_bytes: int
    def __init__(self, run_id: _Optional[str] = ..., digest: _Optional[str] = ..., offset: _Optional[int] = ..., most_bytes: _Optional[int] = ...) -> None: ...

class AppPart(_message.Message):
    __slots__ = ("digest", "offset", "data")
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    digest: str
    offset: int
    data: bytes
    def __init__(self, digest: _Optional[str] = ..., offset: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...

class AppSpecs(_message.Message):
    __slots__ = ("fingerprint", "specs")
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    SPECS_FIELD_NUMBER: _ClassVar[int]
    fingerprint: str
    specs: DeviceSpecs
    def __init__(self, fingerprint: _Optional[str] = ..., specs: _Optional[_Union[DeviceSpecs, _Mapping]] = ...) -> None: ...

class Prepared(_message.Message):
    __slots__ = ("run_id", "error", "app", "held_model", "missing_dependencies", "specs")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    APP_FIELD_NUMBER: _ClassVar[int]
    HELD_MODEL_FIELD_NUMBER: _ClassVar[int]
    MISSING_DEPENDENCIES_FIELD_NUMBER: _ClassVar[int]
    SPECS_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    error: str
    app: _common_pb2.AppIdentity
    held_model: int
    missing_dependencies: _containers.RepeatedScalarFieldContainer[str]
    specs: DeviceSpecs
    def __init__(self, run_id: _Optional[str] = ..., error: _Optional[str] = ..., app: _Optional[_Union[_common_pb2.AppIdentity, _Mapping]] = ..., held_model: _Optional[int] = ..., missing_dependencies: _Optional[_Iterable[str]] = ..., specs: _Optional[_Union[DeviceSpecs, _Mapping]] = ...) -> None: ...

class ComputeStep(_message.Message):
    __slots__ = ("frequency_hertz", "seconds", "gpu_frequency_hertz", "memory_frequency_hertz", "cores", "power_limit_watts")
    FREQUENCY_HERTZ_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    GPU_FREQUENCY_HERTZ_FIELD_NUMBER: _ClassVar[int]
    MEMORY_FREQUENCY_HERTZ_FIELD_NUMBER: _ClassVar[int]
    CORES_FIELD_NUMBER: _ClassVar[int]
    POWER_LIMIT_WATTS_FIELD_NUMBER: _ClassVar[int]
    frequency_hertz: float
    seconds: float
    gpu_frequency_hertz: float
    memory_frequency_hertz: float
    cores: float
    power_limit_watts: float
    def __init__(self, frequency_hertz: _Optional[float] = ..., seconds: _Optional[float] = ..., gpu_frequency_hertz: _Optional[float] = ..., memory_frequency_hertz: _Optional[float] = ..., cores: _Optional[float] = ..., power_limit_watts: _Optional[float] = ...) -> None: ...

class Assignment(_message.Message):
    __slots__ = ("device", "access", "local_steps", "slowdown", "compute", "power_watts", "rate_bps", "bandwidth_hertz", "noise_watts", "upload_start_seconds", "sets_cpu", "sets_radio", "adapts", "time_price_watts", "compute_price_watts", "trial_seconds", "has_listed_table", "budget_bits", "upload_due_seconds")
    DEVICE_FIELD_NUMBER: _ClassVar[int]
    ACCESS_FIELD_NUMBER: _ClassVar[int]
    LOCAL_STEPS_FIELD_NUMBER: _ClassVar[int]
    SLOWDOWN_FIELD_NUMBER: _ClassVar[int]
    COMPUTE_FIELD_NUMBER: _ClassVar[int]
    POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    RATE_BPS_FIELD_NUMBER: _ClassVar[int]
    BANDWIDTH_HERTZ_FIELD_NUMBER: _ClassVar[int]
    NOISE_WATTS_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_START_SECONDS_FIELD_NUMBER: _ClassVar[int]
    SETS_CPU_FIELD_NUMBER: _ClassVar[int]
    SETS_RADIO_FIELD_NUMBER: _ClassVar[int]
    ADAPTS_FIELD_NUMBER: _ClassVar[int]
    TIME_PRICE_WATTS_FIELD_NUMBER: _ClassVar[int]
    COMPUTE_PRICE_WATTS_FIELD_NUMBER: _ClassVar[int]
    TRIAL_SECONDS_FIELD_NUMBER: _ClassVar[int]
    HAS_LISTED_TABLE_FIELD_NUMBER: _ClassVar[int]
    BUDGET_BITS_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_DUE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    device: DeviceSpecs
    access: str
    local_steps: int
    slowdown: float
    compute: _containers.RepeatedCompositeFieldContainer[ComputeStep]
    power_watts: float
    rate_bps: float
    bandwidth_hertz: float
    noise_watts: float
    upload_start_seconds: float
    sets_cpu: bool
    sets_radio: bool
    adapts: bool
    time_price_watts: float
    compute_price_watts: float
    trial_seconds: float
    has_listed_table: bool
    budget_bits: float
    upload_due_seconds: float
    def __init__(self, device: _Optional[_Union[DeviceSpecs, _Mapping]] = ..., access: _Optional[str] = ..., local_steps: _Optional[int] = ..., slowdown: _Optional[float] = ..., compute: _Optional[_Iterable[_Union[ComputeStep, _Mapping]]] = ..., power_watts: _Optional[float] = ..., rate_bps: _Optional[float] = ..., bandwidth_hertz: _Optional[float] = ..., noise_watts: _Optional[float] = ..., upload_start_seconds: _Optional[float] = ..., sets_cpu: _Optional[bool] = ..., sets_radio: _Optional[bool] = ..., adapts: _Optional[bool] = ..., time_price_watts: _Optional[float] = ..., compute_price_watts: _Optional[float] = ..., trial_seconds: _Optional[float] = ..., has_listed_table: _Optional[bool] = ..., budget_bits: _Optional[float] = ..., upload_due_seconds: _Optional[float] = ...) -> None: ...

class Work(_message.Message):
    __slots__ = ("steps", "most_steps", "stop_seconds", "config_json", "steps_key", "whole_steps", "reference_steps", "work_correction")
    STEPS_FIELD_NUMBER: _ClassVar[int]
    MOST_STEPS_FIELD_NUMBER: _ClassVar[int]
    STOP_SECONDS_FIELD_NUMBER: _ClassVar[int]
    CONFIG_JSON_FIELD_NUMBER: _ClassVar[int]
    STEPS_KEY_FIELD_NUMBER: _ClassVar[int]
    WHOLE_STEPS_FIELD_NUMBER: _ClassVar[int]
    REFERENCE_STEPS_FIELD_NUMBER: _ClassVar[int]
    WORK_CORRECTION_FIELD_NUMBER: _ClassVar[int]
    steps: float
    most_steps: float
    stop_seconds: float
    config_json: str
    steps_key: str
    whole_steps: int
    reference_steps: float
    work_correction: float
    def __init__(self, steps: _Optional[float] = ..., most_steps: _Optional[float] = ..., stop_seconds: _Optional[float] = ..., config_json: _Optional[str] = ..., steps_key: _Optional[str] = ..., whole_steps: _Optional[int] = ..., reference_steps: _Optional[float] = ..., work_correction: _Optional[float] = ...) -> None: ...

class DownloadSlot(_message.Message):
    __slots__ = ("start_seconds", "seconds", "receive_watts")
    START_SECONDS_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    RECEIVE_WATTS_FIELD_NUMBER: _ClassVar[int]
    start_seconds: float
    seconds: float
    receive_watts: float
    def __init__(self, start_seconds: _Optional[float] = ..., seconds: _Optional[float] = ..., receive_watts: _Optional[float] = ...) -> None: ...

class Task(_message.Message):
    __slots__ = ("task_id", "run_id", "sequence", "round", "envelope", "payload_bytes", "assignment", "through_superlink", "chunk_bytes", "work", "download", "payload_digest", "message_digest", "held_reply_digest", "held_reply_bytes", "compression", "is_rounded", "brief_upload_bits")
    TASK_ID_FIELD_NUMBER: _ClassVar[int]
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    ENVELOPE_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_BYTES_FIELD_NUMBER: _ClassVar[int]
    ASSIGNMENT_FIELD_NUMBER: _ClassVar[int]
    THROUGH_SUPERLINK_FIELD_NUMBER: _ClassVar[int]
    CHUNK_BYTES_FIELD_NUMBER: _ClassVar[int]
    WORK_FIELD_NUMBER: _ClassVar[int]
    DOWNLOAD_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_DIGEST_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_DIGEST_FIELD_NUMBER: _ClassVar[int]
    HELD_REPLY_DIGEST_FIELD_NUMBER: _ClassVar[int]
    HELD_REPLY_BYTES_FIELD_NUMBER: _ClassVar[int]
    COMPRESSION_FIELD_NUMBER: _ClassVar[int]
    IS_ROUNDED_FIELD_NUMBER: _ClassVar[int]
    BRIEF_UPLOAD_BITS_FIELD_NUMBER: _ClassVar[int]
    task_id: str
    run_id: str
    sequence: int
    round: int
    envelope: _common_pb2.Envelope
    payload_bytes: int
    assignment: Assignment
    through_superlink: bool
    chunk_bytes: int
    work: Work
    download: DownloadSlot
    payload_digest: str
    message_digest: str
    held_reply_digest: str
    held_reply_bytes: int
    compression: str
    is_rounded: bool
    brief_upload_bits: float
    def __init__(self, task_id: _Optional[str] = ..., run_id: _Optional[str] = ..., sequence: _Optional[int] = ..., round: _Optional[int] = ..., envelope: _Optional[_Union[_common_pb2.Envelope, _Mapping]] = ..., payload_bytes: _Optional[int] = ..., assignment: _Optional[_Union[Assignment, _Mapping]] = ..., through_superlink: _Optional[bool] = ..., chunk_bytes: _Optional[int] = ..., work: _Optional[_Union[Work, _Mapping]] = ..., download: _Optional[_Union[DownloadSlot, _Mapping]] = ..., payload_digest: _Optional[str] = ..., message_digest: _Optional[str] = ..., held_reply_digest: _Optional[str] = ..., held_reply_bytes: _Optional[int] = ..., compression: _Optional[str] = ..., is_rounded: _Optional[bool] = ..., brief_upload_bits: _Optional[float] = ...) -> None: ...

class Progress(_message.Message):
    __slots__ = ("task_id", "bytes")
    TASK_ID_FIELD_NUMBER: _ClassVar[int]
    BYTES_FIELD_NUMBER: _ClassVar[int]
    task_id: str
    bytes: int
    def __init__(self, task_id: _Optional[str] = ..., bytes: _Optional[int] = ...) -> None: ...

class Delivered(_message.Message):
    __slots__ = ("task_id", "arrival_clock_seconds")
    TASK_ID_FIELD_NUMBER: _ClassVar[int]
    ARRIVAL_CLOCK_SECONDS_FIELD_NUMBER: _ClassVar[int]
    task_id: str
    arrival_clock_seconds: float
    def __init__(self, task_id: _Optional[str] = ..., arrival_clock_seconds: _Optional[float] = ...) -> None: ...

class Ready(_message.Message):
    __slots__ = ("task_id", "update_bits", "gain", "power_watts", "rate_bps", "is_brief")
    TASK_ID_FIELD_NUMBER: _ClassVar[int]
    UPDATE_BITS_FIELD_NUMBER: _ClassVar[int]
    GAIN_FIELD_NUMBER: _ClassVar[int]
    POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    RATE_BPS_FIELD_NUMBER: _ClassVar[int]
    IS_BRIEF_FIELD_NUMBER: _ClassVar[int]
    task_id: str
    update_bits: float
    gain: float
    power_watts: float
    rate_bps: float
    is_brief: bool
    def __init__(self, task_id: _Optional[str] = ..., update_bits: _Optional[float] = ..., gain: _Optional[float] = ..., power_watts: _Optional[float] = ..., rate_bps: _Optional[float] = ..., is_brief: _Optional[bool] = ...) -> None: ...

class Grant(_message.Message):
    __slots__ = ("task_id", "start_clock_seconds", "power_watts", "rate_bps")
    TASK_ID_FIELD_NUMBER: _ClassVar[int]
    START_CLOCK_SECONDS_FIELD_NUMBER: _ClassVar[int]
    POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    RATE_BPS_FIELD_NUMBER: _ClassVar[int]
    task_id: str
    start_clock_seconds: float
    power_watts: float
    rate_bps: float
    def __init__(self, task_id: _Optional[str] = ..., start_clock_seconds: _Optional[float] = ..., power_watts: _Optional[float] = ..., rate_bps: _Optional[float] = ...) -> None: ...

class Upload(_message.Message):
    __slots__ = ("task_id", "payload_bytes", "digest", "start_bytes")
    TASK_ID_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_BYTES_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    START_BYTES_FIELD_NUMBER: _ClassVar[int]
    task_id: str
    payload_bytes: int
    digest: str
    start_bytes: int
    def __init__(self, task_id: _Optional[str] = ..., payload_bytes: _Optional[int] = ..., digest: _Optional[str] = ..., start_bytes: _Optional[int] = ...) -> None: ...

class Outcome(_message.Message):
    __slots__ = ("task_id", "failure", "compute_seconds", "slowdown", "frequency_hertz", "power_watts", "throttled", "gpu_frequency_hertz", "memory_frequency_hertz", "cores", "power_limit_watts", "specs", "local_steps", "batches_per_step", "download_seconds", "uncorrected", "coding_seconds", "held_model", "reply_is_not_model")
    TASK_ID_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    COMPUTE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    SLOWDOWN_FIELD_NUMBER: _ClassVar[int]
    FREQUENCY_HERTZ_FIELD_NUMBER: _ClassVar[int]
    POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    THROTTLED_FIELD_NUMBER: _ClassVar[int]
    GPU_FREQUENCY_HERTZ_FIELD_NUMBER: _ClassVar[int]
    MEMORY_FREQUENCY_HERTZ_FIELD_NUMBER: _ClassVar[int]
    CORES_FIELD_NUMBER: _ClassVar[int]
    POWER_LIMIT_WATTS_FIELD_NUMBER: _ClassVar[int]
    SPECS_FIELD_NUMBER: _ClassVar[int]
    LOCAL_STEPS_FIELD_NUMBER: _ClassVar[int]
    BATCHES_PER_STEP_FIELD_NUMBER: _ClassVar[int]
    DOWNLOAD_SECONDS_FIELD_NUMBER: _ClassVar[int]
    UNCORRECTED_FIELD_NUMBER: _ClassVar[int]
    CODING_SECONDS_FIELD_NUMBER: _ClassVar[int]
    HELD_MODEL_FIELD_NUMBER: _ClassVar[int]
    REPLY_IS_NOT_MODEL_FIELD_NUMBER: _ClassVar[int]
    task_id: str
    failure: _common_pb2.Failure
    compute_seconds: float
    slowdown: float
    frequency_hertz: float
    power_watts: float
    throttled: bool
    gpu_frequency_hertz: float
    memory_frequency_hertz: float
    cores: float
    power_limit_watts: float
    specs: DeviceSpecs
    local_steps: float
    batches_per_step: float
    download_seconds: float
    uncorrected: str
    coding_seconds: float
    held_model: int
    reply_is_not_model: bool
    def __init__(self, task_id: _Optional[str] = ..., failure: _Optional[_Union[_common_pb2.Failure, _Mapping]] = ..., compute_seconds: _Optional[float] = ..., slowdown: _Optional[float] = ..., frequency_hertz: _Optional[float] = ..., power_watts: _Optional[float] = ..., throttled: _Optional[bool] = ..., gpu_frequency_hertz: _Optional[float] = ..., memory_frequency_hertz: _Optional[float] = ..., cores: _Optional[float] = ..., power_limit_watts: _Optional[float] = ..., specs: _Optional[_Union[DeviceSpecs, _Mapping]] = ..., local_steps: _Optional[float] = ..., batches_per_step: _Optional[float] = ..., download_seconds: _Optional[float] = ..., uncorrected: _Optional[str] = ..., coding_seconds: _Optional[float] = ..., held_model: _Optional[int] = ..., reply_is_not_model: _Optional[bool] = ...) -> None: ...

class Cancel(_message.Message):
    __slots__ = ("task_id",)
    TASK_ID_FIELD_NUMBER: _ClassVar[int]
    task_id: str
    def __init__(self, task_id: _Optional[str] = ...) -> None: ...

class PhaseEnergy(_message.Message):
    __slots__ = ("phase", "seconds", "joules", "above_idle_joules", "unresolved")
    PHASE_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    JOULES_FIELD_NUMBER: _ClassVar[int]
    ABOVE_IDLE_JOULES_FIELD_NUMBER: _ClassVar[int]
    UNRESOLVED_FIELD_NUMBER: _ClassVar[int]
    phase: str
    seconds: float
    joules: float
    above_idle_joules: float
    unresolved: bool
    def __init__(self, phase: _Optional[str] = ..., seconds: _Optional[float] = ..., joules: _Optional[float] = ..., above_idle_joules: _Optional[float] = ..., unresolved: _Optional[bool] = ...) -> None: ...

class EnergyReport(_message.Message):
    __slots__ = ("number", "run_id", "round", "source", "covers", "coverage", "phases", "covers_with_gpu")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    COVERS_FIELD_NUMBER: _ClassVar[int]
    COVERAGE_FIELD_NUMBER: _ClassVar[int]
    PHASES_FIELD_NUMBER: _ClassVar[int]
    COVERS_WITH_GPU_FIELD_NUMBER: _ClassVar[int]
    number: int
    run_id: str
    round: int
    source: str
    covers: str
    coverage: float
    phases: _containers.RepeatedCompositeFieldContainer[PhaseEnergy]
    covers_with_gpu: str
    def __init__(self, number: _Optional[int] = ..., run_id: _Optional[str] = ..., round: _Optional[int] = ..., source: _Optional[str] = ..., covers: _Optional[str] = ..., coverage: _Optional[float] = ..., phases: _Optional[_Iterable[_Union[PhaseEnergy, _Mapping]]] = ..., covers_with_gpu: _Optional[str] = ...) -> None: ...

class StandbyId(_message.Message):
    __slots__ = ("boot_id", "number")
    BOOT_ID_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    boot_id: str
    number: int
    def __init__(self, boot_id: _Optional[str] = ..., number: _Optional[int] = ...) -> None: ...

class StandbyReport(_message.Message):
    __slots__ = ("id", "source", "age_seconds", "seconds", "read_seconds", "joules")
    ID_FIELD_NUMBER: _ClassVar[int]
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    AGE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    READ_SECONDS_FIELD_NUMBER: _ClassVar[int]
    JOULES_FIELD_NUMBER: _ClassVar[int]
    id: StandbyId
    source: str
    age_seconds: float
    seconds: float
    read_seconds: float
    joules: float
    def __init__(self, id: _Optional[_Union[StandbyId, _Mapping]] = ..., source: _Optional[str] = ..., age_seconds: _Optional[float] = ..., seconds: _Optional[float] = ..., read_seconds: _Optional[float] = ..., joules: _Optional[float] = ...) -> None: ...

class SitOut(_message.Message):
    __slots__ = ("run_id", "round")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    round: int
    def __init__(self, run_id: _Optional[str] = ..., round: _Optional[int] = ...) -> None: ...

class IdentifyApp(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class EndRun(_message.Message):
    __slots__ = ("run_id", "is_completed")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    IS_COMPLETED_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    is_completed: bool
    def __init__(self, run_id: _Optional[str] = ..., is_completed: _Optional[bool] = ...) -> None: ...

class RunEnded(_message.Message):
    __slots__ = ("run_id",)
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    def __init__(self, run_id: _Optional[str] = ...) -> None: ...
