from fedjoule_proto.v1 import agent_pb2 as _agent_pb2
from fedjoule_proto.v1 import common_pb2 as _common_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class RunRequest(_message.Message):
    __slots__ = ("run_id", "name", "scenario_json", "policy", "run_config", "app", "seed", "wait_seconds", "start_with_present", "quorum", "require_measured", "open_loop", "resume", "elapsed_seconds", "versions", "patience_seconds", "caller_id", "superlink_seconds", "uses_batches", "is_scenario_guessed", "are_rounds_unknown", "pushes_at_once", "queues", "queued_at", "sends_app")
    class RunConfigEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: _common_pb2.ConfigValue
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[_common_pb2.ConfigValue, _Mapping]] = ...) -> None: ...
    class VersionsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    SCENARIO_JSON_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    RUN_CONFIG_FIELD_NUMBER: _ClassVar[int]
    APP_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    WAIT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    START_WITH_PRESENT_FIELD_NUMBER: _ClassVar[int]
    QUORUM_FIELD_NUMBER: _ClassVar[int]
    REQUIRE_MEASURED_FIELD_NUMBER: _ClassVar[int]
    OPEN_LOOP_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    ELAPSED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_FIELD_NUMBER: _ClassVar[int]
    PATIENCE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    CALLER_ID_FIELD_NUMBER: _ClassVar[int]
    SUPERLINK_SECONDS_FIELD_NUMBER: _ClassVar[int]
    USES_BATCHES_FIELD_NUMBER: _ClassVar[int]
    IS_SCENARIO_GUESSED_FIELD_NUMBER: _ClassVar[int]
    ARE_ROUNDS_UNKNOWN_FIELD_NUMBER: _ClassVar[int]
    PUSHES_AT_ONCE_FIELD_NUMBER: _ClassVar[int]
    QUEUES_FIELD_NUMBER: _ClassVar[int]
    QUEUED_AT_FIELD_NUMBER: _ClassVar[int]
    SENDS_APP_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    name: str
    scenario_json: str
    policy: str
    run_config: _containers.MessageMap[str, _common_pb2.ConfigValue]
    app: _common_pb2.AppIdentity
    seed: int
    wait_seconds: float
    start_with_present: bool
    quorum: float
    require_measured: bool
    open_loop: bool
    resume: bool
    elapsed_seconds: float
    versions: _containers.ScalarMap[str, str]
    patience_seconds: float
    caller_id: str
    superlink_seconds: float
    uses_batches: bool
    is_scenario_guessed: bool
    are_rounds_unknown: bool
    pushes_at_once: bool
    queues: bool
    queued_at: float
    sends_app: bool
    def __init__(self, run_id: _Optional[str] = ..., name: _Optional[str] = ..., scenario_json: _Optional[str] = ..., policy: _Optional[str] = ..., run_config: _Optional[_Mapping[str, _common_pb2.ConfigValue]] = ..., app: _Optional[_Union[_common_pb2.AppIdentity, _Mapping]] = ..., seed: _Optional[int] = ..., wait_seconds: _Optional[float] = ..., start_with_present: _Optional[bool] = ..., quorum: _Optional[float] = ..., require_measured: _Optional[bool] = ..., open_loop: _Optional[bool] = ..., resume: _Optional[bool] = ..., elapsed_seconds: _Optional[float] = ..., versions: _Optional[_Mapping[str, str]] = ..., patience_seconds: _Optional[float] = ..., caller_id: _Optional[str] = ..., superlink_seconds: _Optional[float] = ..., uses_batches: _Optional[bool] = ..., is_scenario_guessed: _Optional[bool] = ..., are_rounds_unknown: _Optional[bool] = ..., pushes_at_once: _Optional[bool] = ..., queues: _Optional[bool] = ..., queued_at: _Optional[float] = ..., sends_app: _Optional[bool] = ...) -> None: ...

class RunEvent(_message.Message):
    __slots__ = ("started", "notice", "round", "dispatch", "app_wanted")
    STARTED_FIELD_NUMBER: _ClassVar[int]
    NOTICE_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    DISPATCH_FIELD_NUMBER: _ClassVar[int]
    APP_WANTED_FIELD_NUMBER: _ClassVar[int]
    started: Started
    notice: Notice
    round: RoundSummary
    dispatch: Dispatch
    app_wanted: AppWanted
    def __init__(self, started: _Optional[_Union[Started, _Mapping]] = ..., notice: _Optional[_Union[Notice, _Mapping]] = ..., round: _Optional[_Union[RoundSummary, _Mapping]] = ..., dispatch: _Optional[_Union[Dispatch, _Mapping]] = ..., app_wanted: _Optional[_Union[AppWanted, _Mapping]] = ...) -> None: ...

class AppWanted(_message.Message):
    __slots__ = ("run_id",)
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    def __init__(self, run_id: _Optional[str] = ...) -> None: ...

class AppUpload(_message.Message):
    __slots__ = ("header", "chunk")
    class Header(_message.Message):
        __slots__ = ("run_id", "digest", "size_bytes", "problem")
        RUN_ID_FIELD_NUMBER: _ClassVar[int]
        DIGEST_FIELD_NUMBER: _ClassVar[int]
        SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
        PROBLEM_FIELD_NUMBER: _ClassVar[int]
        run_id: str
        digest: str
        size_bytes: int
        problem: str
        def __init__(self, run_id: _Optional[str] = ..., digest: _Optional[str] = ..., size_bytes: _Optional[int] = ..., problem: _Optional[str] = ...) -> None: ...
    HEADER_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    header: AppUpload.Header
    chunk: _common_pb2.Chunk
    def __init__(self, header: _Optional[_Union[AppUpload.Header, _Mapping]] = ..., chunk: _Optional[_Union[_common_pb2.Chunk, _Mapping]] = ...) -> None: ...

class Started(_message.Message):
    __slots__ = ("run_id", "settings", "policy", "deadline_seconds", "elapsed_seconds", "rounds_completed", "takes_pushes")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    DEADLINE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    ELAPSED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_COMPLETED_FIELD_NUMBER: _ClassVar[int]
    TAKES_PUSHES_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    settings: RunRequest
    policy: str
    deadline_seconds: float
    elapsed_seconds: float
    rounds_completed: int
    takes_pushes: bool
    def __init__(self, run_id: _Optional[str] = ..., settings: _Optional[_Union[RunRequest, _Mapping]] = ..., policy: _Optional[str] = ..., deadline_seconds: _Optional[float] = ..., elapsed_seconds: _Optional[float] = ..., rounds_completed: _Optional[int] = ..., takes_pushes: _Optional[bool] = ...) -> None: ...

class Notice(_message.Message):
    __slots__ = ("text", "is_warning", "ends_resuming", "queued")
    TEXT_FIELD_NUMBER: _ClassVar[int]
    IS_WARNING_FIELD_NUMBER: _ClassVar[int]
    ENDS_RESUMING_FIELD_NUMBER: _ClassVar[int]
    QUEUED_FIELD_NUMBER: _ClassVar[int]
    text: str
    is_warning: bool
    ends_resuming: bool
    queued: Queued
    def __init__(self, text: _Optional[str] = ..., is_warning: _Optional[bool] = ..., ends_resuming: _Optional[bool] = ..., queued: _Optional[_Union[Queued, _Mapping]] = ...) -> None: ...

class Queued(_message.Message):
    __slots__ = ("run_id", "queued_at")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    QUEUED_AT_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    queued_at: float
    def __init__(self, run_id: _Optional[str] = ..., queued_at: _Optional[float] = ...) -> None: ...

class RoundSummary(_message.Message):
    __slots__ = ("round", "policy", "elapsed_seconds", "duration_seconds", "devices_asked", "devices_delivered", "planned_joules", "energy_joules", "energy_source", "devices", "rounds_expected")
    ROUND_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    ELAPSED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    DURATION_SECONDS_FIELD_NUMBER: _ClassVar[int]
    DEVICES_ASKED_FIELD_NUMBER: _ClassVar[int]
    DEVICES_DELIVERED_FIELD_NUMBER: _ClassVar[int]
    PLANNED_JOULES_FIELD_NUMBER: _ClassVar[int]
    ENERGY_JOULES_FIELD_NUMBER: _ClassVar[int]
    ENERGY_SOURCE_FIELD_NUMBER: _ClassVar[int]
    DEVICES_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_EXPECTED_FIELD_NUMBER: _ClassVar[int]
    round: int
    policy: str
    elapsed_seconds: float
    duration_seconds: float
    devices_asked: int
    devices_delivered: int
    planned_joules: float
    energy_joules: float
    energy_source: str
    devices: _containers.RepeatedCompositeFieldContainer[DeviceSummary]
    rounds_expected: int
    def __init__(self, round: _Optional[int] = ..., policy: _Optional[str] = ..., elapsed_seconds: _Optional[float] = ..., duration_seconds: _Optional[float] = ..., devices_asked: _Optional[int] = ..., devices_delivered: _Optional[int] = ..., planned_joules: _Optional[float] = ..., energy_joules: _Optional[float] = ..., energy_source: _Optional[str] = ..., devices: _Optional[_Iterable[_Union[DeviceSummary, _Mapping]]] = ..., rounds_expected: _Optional[int] = ...) -> None: ...

class DeviceSummary(_message.Message):
    __slots__ = ("id", "frequency_hertz", "power_watts", "upload_start_seconds", "upload_seconds", "energy_joules")
    ID_FIELD_NUMBER: _ClassVar[int]
    FREQUENCY_HERTZ_FIELD_NUMBER: _ClassVar[int]
    POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_START_SECONDS_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_SECONDS_FIELD_NUMBER: _ClassVar[int]
    ENERGY_JOULES_FIELD_NUMBER: _ClassVar[int]
    id: str
    frequency_hertz: float
    power_watts: float
    upload_start_seconds: float
    upload_seconds: float
    energy_joules: float
    def __init__(self, id: _Optional[str] = ..., frequency_hertz: _Optional[float] = ..., power_watts: _Optional[float] = ..., upload_start_seconds: _Optional[float] = ..., upload_seconds: _Optional[float] = ..., energy_joules: _Optional[float] = ...) -> None: ...

class ListNodesRequest(_message.Message):
    __slots__ = ("run_id", "sequence", "call")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    CALL_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    sequence: int
    call: int
    def __init__(self, run_id: _Optional[str] = ..., sequence: _Optional[int] = ..., call: _Optional[int] = ...) -> None: ...

class ListNodesResponse(_message.Message):
    __slots__ = ("node_ids", "connected")
    NODE_IDS_FIELD_NUMBER: _ClassVar[int]
    CONNECTED_FIELD_NUMBER: _ClassVar[int]
    node_ids: _containers.RepeatedScalarFieldContainer[int]
    connected: int
    def __init__(self, node_ids: _Optional[_Iterable[int]] = ..., connected: _Optional[int] = ...) -> None: ...

class ExchangeRequest(_message.Message):
    __slots__ = ("header", "chunk")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    header: ExchangeHeader
    chunk: _common_pb2.Chunk
    def __init__(self, header: _Optional[_Union[ExchangeHeader, _Mapping]] = ..., chunk: _Optional[_Union[_common_pb2.Chunk, _Mapping]] = ...) -> None: ...

class ExchangeHeader(_message.Message):
    __slots__ = ("run_id", "sequence", "messages", "payload_bytes", "timeout_seconds", "listings", "is_secure", "role", "is_unchecked", "rounds_expected", "mode", "awaited", "reads_files", "reads_early")
    class Role(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        BY_TYPE: _ClassVar[ExchangeHeader.Role]
        BEFORE_ROUND: _ClassVar[ExchangeHeader.Role]
        AFTER_ROUND: _ClassVar[ExchangeHeader.Role]
    BY_TYPE: ExchangeHeader.Role
    BEFORE_ROUND: ExchangeHeader.Role
    AFTER_ROUND: ExchangeHeader.Role
    class Mode(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        SEND_AND_RECEIVE: _ClassVar[ExchangeHeader.Mode]
        PUSH: _ClassVar[ExchangeHeader.Mode]
        PULL: _ClassVar[ExchangeHeader.Mode]
        PULL_WAITING: _ClassVar[ExchangeHeader.Mode]
    SEND_AND_RECEIVE: ExchangeHeader.Mode
    PUSH: ExchangeHeader.Mode
    PULL: ExchangeHeader.Mode
    PULL_WAITING: ExchangeHeader.Mode
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_BYTES_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    LISTINGS_FIELD_NUMBER: _ClassVar[int]
    IS_SECURE_FIELD_NUMBER: _ClassVar[int]
    ROLE_FIELD_NUMBER: _ClassVar[int]
    IS_UNCHECKED_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_EXPECTED_FIELD_NUMBER: _ClassVar[int]
    MODE_FIELD_NUMBER: _ClassVar[int]
    AWAITED_FIELD_NUMBER: _ClassVar[int]
    READS_FILES_FIELD_NUMBER: _ClassVar[int]
    READS_EARLY_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    sequence: int
    messages: _containers.RepeatedCompositeFieldContainer[Outgoing]
    payload_bytes: _containers.RepeatedScalarFieldContainer[int]
    timeout_seconds: float
    listings: _containers.RepeatedCompositeFieldContainer[Listing]
    is_secure: bool
    role: ExchangeHeader.Role
    is_unchecked: bool
    rounds_expected: int
    mode: ExchangeHeader.Mode
    awaited: _containers.RepeatedScalarFieldContainer[int]
    reads_files: bool
    reads_early: bool
    def __init__(self, run_id: _Optional[str] = ..., sequence: _Optional[int] = ..., messages: _Optional[_Iterable[_Union[Outgoing, _Mapping]]] = ..., payload_bytes: _Optional[_Iterable[int]] = ..., timeout_seconds: _Optional[float] = ..., listings: _Optional[_Iterable[_Union[Listing, _Mapping]]] = ..., is_secure: _Optional[bool] = ..., role: _Optional[_Union[ExchangeHeader.Role, str]] = ..., is_unchecked: _Optional[bool] = ..., rounds_expected: _Optional[int] = ..., mode: _Optional[_Union[ExchangeHeader.Mode, str]] = ..., awaited: _Optional[_Iterable[int]] = ..., reads_files: _Optional[bool] = ..., reads_early: _Optional[bool] = ...) -> None: ...

class Listing(_message.Message):
    __slots__ = ("call", "answer")
    CALL_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    call: int
    answer: ListNodesResponse
    def __init__(self, call: _Optional[int] = ..., answer: _Optional[_Union[ListNodesResponse, _Mapping]] = ...) -> None: ...

class Outgoing(_message.Message):
    __slots__ = ("envelope", "payload_index", "update_bytes", "first_sequence")
    ENVELOPE_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_INDEX_FIELD_NUMBER: _ClassVar[int]
    UPDATE_BYTES_FIELD_NUMBER: _ClassVar[int]
    FIRST_SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    envelope: _common_pb2.Envelope
    payload_index: int
    update_bytes: int
    first_sequence: int
    def __init__(self, envelope: _Optional[_Union[_common_pb2.Envelope, _Mapping]] = ..., payload_index: _Optional[int] = ..., update_bytes: _Optional[int] = ..., first_sequence: _Optional[int] = ...) -> None: ...

class ExchangeResponse(_message.Message):
    __slots__ = ("headers", "chunk", "is_early")
    HEADERS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    IS_EARLY_FIELD_NUMBER: _ClassVar[int]
    headers: _containers.RepeatedCompositeFieldContainer[ReplyHeader]
    chunk: _common_pb2.Chunk
    is_early: bool
    def __init__(self, headers: _Optional[_Iterable[_Union[ReplyHeader, _Mapping]]] = ..., chunk: _Optional[_Union[_common_pb2.Chunk, _Mapping]] = ..., is_early: _Optional[bool] = ...) -> None: ...

class ReplyHeader(_message.Message):
    __slots__ = ("node_id", "failure", "payload_bytes", "elapsed_seconds", "first_chunk", "file")
    NODE_ID_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_BYTES_FIELD_NUMBER: _ClassVar[int]
    ELAPSED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    FIRST_CHUNK_FIELD_NUMBER: _ClassVar[int]
    FILE_FIELD_NUMBER: _ClassVar[int]
    node_id: int
    failure: _common_pb2.Failure
    payload_bytes: int
    elapsed_seconds: float
    first_chunk: _common_pb2.Chunk
    file: ReplyFile
    def __init__(self, node_id: _Optional[int] = ..., failure: _Optional[_Union[_common_pb2.Failure, _Mapping]] = ..., payload_bytes: _Optional[int] = ..., elapsed_seconds: _Optional[float] = ..., first_chunk: _Optional[_Union[_common_pb2.Chunk, _Mapping]] = ..., file: _Optional[_Union[ReplyFile, _Mapping]] = ...) -> None: ...

class ReplyFile(_message.Message):
    __slots__ = ("path", "digest")
    PATH_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    path: bytes
    digest: str
    def __init__(self, path: _Optional[bytes] = ..., digest: _Optional[str] = ...) -> None: ...

class Dispatch(_message.Message):
    __slots__ = ("task_ids", "coding")
    class TaskIdsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: str
        def __init__(self, key: _Optional[int] = ..., value: _Optional[str] = ...) -> None: ...
    TASK_IDS_FIELD_NUMBER: _ClassVar[int]
    CODING_FIELD_NUMBER: _ClassVar[int]
    task_ids: _containers.ScalarMap[int, str]
    coding: Coding
    def __init__(self, task_ids: _Optional[_Mapping[int, str]] = ..., coding: _Optional[_Union[Coding, _Mapping]] = ...) -> None: ...

class Coding(_message.Message):
    __slots__ = ("compression", "may_round", "is_evaluation", "held_models")
    class HeldModelsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    COMPRESSION_FIELD_NUMBER: _ClassVar[int]
    MAY_ROUND_FIELD_NUMBER: _ClassVar[int]
    IS_EVALUATION_FIELD_NUMBER: _ClassVar[int]
    HELD_MODELS_FIELD_NUMBER: _ClassVar[int]
    compression: str
    may_round: bool
    is_evaluation: bool
    held_models: _containers.ScalarMap[int, int]
    def __init__(self, compression: _Optional[str] = ..., may_round: _Optional[bool] = ..., is_evaluation: _Optional[bool] = ..., held_models: _Optional[_Mapping[int, int]] = ...) -> None: ...

class Arrivals(_message.Message):
    __slots__ = ("run_id", "arrivals")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    ARRIVALS_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    arrivals: _containers.RepeatedCompositeFieldContainer[Arrival]
    def __init__(self, run_id: _Optional[str] = ..., arrivals: _Optional[_Iterable[_Union[Arrival, _Mapping]]] = ...) -> None: ...

class Arrival(_message.Message):
    __slots__ = ("node_id", "task_id", "outline", "failure", "fault", "download_bytes", "plain_download_bytes", "plain_reply_bytes", "fallback")
    NODE_ID_FIELD_NUMBER: _ClassVar[int]
    TASK_ID_FIELD_NUMBER: _ClassVar[int]
    OUTLINE_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    DOWNLOAD_BYTES_FIELD_NUMBER: _ClassVar[int]
    PLAIN_DOWNLOAD_BYTES_FIELD_NUMBER: _ClassVar[int]
    PLAIN_REPLY_BYTES_FIELD_NUMBER: _ClassVar[int]
    FALLBACK_FIELD_NUMBER: _ClassVar[int]
    node_id: int
    task_id: str
    outline: bytes
    failure: _common_pb2.Failure
    fault: str
    download_bytes: int
    plain_download_bytes: int
    plain_reply_bytes: int
    fallback: str
    def __init__(self, node_id: _Optional[int] = ..., task_id: _Optional[str] = ..., outline: _Optional[bytes] = ..., failure: _Optional[_Union[_common_pb2.Failure, _Mapping]] = ..., fault: _Optional[str] = ..., download_bytes: _Optional[int] = ..., plain_download_bytes: _Optional[int] = ..., plain_reply_bytes: _Optional[int] = ..., fallback: _Optional[str] = ...) -> None: ...

class Evaluation(_message.Message):
    __slots__ = ("run_id", "round", "accuracy", "loss")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    ACCURACY_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    round: int
    accuracy: float
    loss: float
    def __init__(self, run_id: _Optional[str] = ..., round: _Optional[int] = ..., accuracy: _Optional[float] = ..., loss: _Optional[float] = ...) -> None: ...

class Recorded(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class FinishRunRequest(_message.Message):
    __slots__ = ("run_id", "error", "reached_target", "was_stopped")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    REACHED_TARGET_FIELD_NUMBER: _ClassVar[int]
    WAS_STOPPED_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    error: str
    reached_target: bool
    was_stopped: bool
    def __init__(self, run_id: _Optional[str] = ..., error: _Optional[str] = ..., reached_target: _Optional[bool] = ..., was_stopped: _Optional[bool] = ...) -> None: ...

class FinishRunResponse(_message.Message):
    __slots__ = ("result_json",)
    RESULT_JSON_FIELD_NUMBER: _ClassVar[int]
    result_json: str
    def __init__(self, result_json: _Optional[str] = ...) -> None: ...

class StopRunRequest(_message.Message):
    __slots__ = ("run", "at_once")
    RUN_FIELD_NUMBER: _ClassVar[int]
    AT_ONCE_FIELD_NUMBER: _ClassVar[int]
    run: str
    at_once: bool
    def __init__(self, run: _Optional[str] = ..., at_once: _Optional[bool] = ...) -> None: ...

class RunStatus(_message.Message):
    __slots__ = ("run_id", "name", "state", "policy", "rounds_completed", "rounds", "elapsed_seconds", "deadline_seconds", "devices", "awaited_devices", "awaited_runs", "queued_seconds")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_COMPLETED_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    ELAPSED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    DEADLINE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    DEVICES_FIELD_NUMBER: _ClassVar[int]
    AWAITED_DEVICES_FIELD_NUMBER: _ClassVar[int]
    AWAITED_RUNS_FIELD_NUMBER: _ClassVar[int]
    QUEUED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    name: str
    state: str
    policy: str
    rounds_completed: int
    rounds: int
    elapsed_seconds: float
    deadline_seconds: float
    devices: _containers.RepeatedScalarFieldContainer[str]
    awaited_devices: _containers.RepeatedScalarFieldContainer[str]
    awaited_runs: _containers.RepeatedScalarFieldContainer[str]
    queued_seconds: float
    def __init__(self, run_id: _Optional[str] = ..., name: _Optional[str] = ..., state: _Optional[str] = ..., policy: _Optional[str] = ..., rounds_completed: _Optional[int] = ..., rounds: _Optional[int] = ..., elapsed_seconds: _Optional[float] = ..., deadline_seconds: _Optional[float] = ..., devices: _Optional[_Iterable[str]] = ..., awaited_devices: _Optional[_Iterable[str]] = ..., awaited_runs: _Optional[_Iterable[str]] = ..., queued_seconds: _Optional[float] = ...) -> None: ...

class StatusRequest(_message.Message):
    __slots__ = ("identifies_apps", "for_app")
    IDENTIFIES_APPS_FIELD_NUMBER: _ClassVar[int]
    FOR_APP_FIELD_NUMBER: _ClassVar[int]
    identifies_apps: bool
    for_app: _common_pb2.AppIdentity
    def __init__(self, identifies_apps: _Optional[bool] = ..., for_app: _Optional[_Union[_common_pb2.AppIdentity, _Mapping]] = ...) -> None: ...

class Status(_message.Message):
    __slots__ = ("devices", "policy", "run_id", "run_state", "rounds_completed", "rounds", "elapsed_seconds", "deadline_seconds", "runs", "default_policy")
    DEVICES_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    RUN_STATE_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_COMPLETED_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    ELAPSED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    DEADLINE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    RUNS_FIELD_NUMBER: _ClassVar[int]
    DEFAULT_POLICY_FIELD_NUMBER: _ClassVar[int]
    devices: _containers.RepeatedCompositeFieldContainer[DeviceStatus]
    policy: str
    run_id: str
    run_state: str
    rounds_completed: int
    rounds: int
    elapsed_seconds: float
    deadline_seconds: float
    runs: _containers.RepeatedCompositeFieldContainer[RunStatus]
    default_policy: str
    def __init__(self, devices: _Optional[_Iterable[_Union[DeviceStatus, _Mapping]]] = ..., policy: _Optional[str] = ..., run_id: _Optional[str] = ..., run_state: _Optional[str] = ..., rounds_completed: _Optional[int] = ..., rounds: _Optional[int] = ..., elapsed_seconds: _Optional[float] = ..., deadline_seconds: _Optional[float] = ..., runs: _Optional[_Iterable[_Union[RunStatus, _Mapping]]] = ..., default_policy: _Optional[str] = ...) -> None: ...

class DeviceStatus(_message.Message):
    __slots__ = ("id", "run_id", "connected", "gain", "energy_source", "app", "accepts_apps", "power_watts", "link")
    ID_FIELD_NUMBER: _ClassVar[int]
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    CONNECTED_FIELD_NUMBER: _ClassVar[int]
    GAIN_FIELD_NUMBER: _ClassVar[int]
    ENERGY_SOURCE_FIELD_NUMBER: _ClassVar[int]
    APP_FIELD_NUMBER: _ClassVar[int]
    ACCEPTS_APPS_FIELD_NUMBER: _ClassVar[int]
    POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    LINK_FIELD_NUMBER: _ClassVar[int]
    id: str
    run_id: str
    connected: bool
    gain: float
    energy_source: str
    app: _common_pb2.AppIdentity
    accepts_apps: bool
    power_watts: float
    link: _agent_pb2.LinkLimits
    def __init__(self, id: _Optional[str] = ..., run_id: _Optional[str] = ..., connected: _Optional[bool] = ..., gain: _Optional[float] = ..., energy_source: _Optional[str] = ..., app: _Optional[_Union[_common_pb2.AppIdentity, _Mapping]] = ..., accepts_apps: _Optional[bool] = ..., power_watts: _Optional[float] = ..., link: _Optional[_Union[_agent_pb2.LinkLimits, _Mapping]] = ...) -> None: ...

class DeviceReport(_message.Message):
    __slots__ = ("id", "run_id", "specs", "gain", "energy_source", "link")
    ID_FIELD_NUMBER: _ClassVar[int]
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    SPECS_FIELD_NUMBER: _ClassVar[int]
    GAIN_FIELD_NUMBER: _ClassVar[int]
    ENERGY_SOURCE_FIELD_NUMBER: _ClassVar[int]
    LINK_FIELD_NUMBER: _ClassVar[int]
    id: str
    run_id: str
    specs: _agent_pb2.DeviceSpecs
    gain: float
    energy_source: str
    link: _agent_pb2.LinkLimits
    def __init__(self, id: _Optional[str] = ..., run_id: _Optional[str] = ..., specs: _Optional[_Union[_agent_pb2.DeviceSpecs, _Mapping]] = ..., gain: _Optional[float] = ..., energy_source: _Optional[str] = ..., link: _Optional[_Union[_agent_pb2.LinkLimits, _Mapping]] = ...) -> None: ...

class ReadRunRequest(_message.Message):
    __slots__ = ("run_id",)
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    def __init__(self, run_id: _Optional[str] = ...) -> None: ...

class LedgerRows(_message.Message):
    __slots__ = ("table", "rows_json")
    TABLE_FIELD_NUMBER: _ClassVar[int]
    ROWS_JSON_FIELD_NUMBER: _ClassVar[int]
    table: str
    rows_json: str
    def __init__(self, table: _Optional[str] = ..., rows_json: _Optional[str] = ...) -> None: ...

class SetPolicyRequest(_message.Message):
    __slots__ = ("policy", "dry_run", "run", "is_for_later_runs")
    POLICY_FIELD_NUMBER: _ClassVar[int]
    DRY_RUN_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    IS_FOR_LATER_RUNS_FIELD_NUMBER: _ClassVar[int]
    policy: str
    dry_run: bool
    run: str
    is_for_later_runs: bool
    def __init__(self, policy: _Optional[str] = ..., dry_run: _Optional[bool] = ..., run: _Optional[str] = ..., is_for_later_runs: _Optional[bool] = ...) -> None: ...

class PolicyChange(_message.Message):
    __slots__ = ("old_policy", "new_policy", "run_id", "first_round", "rounds_left", "old_joules", "new_joules", "queued_run_id")
    OLD_POLICY_FIELD_NUMBER: _ClassVar[int]
    NEW_POLICY_FIELD_NUMBER: _ClassVar[int]
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    FIRST_ROUND_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_LEFT_FIELD_NUMBER: _ClassVar[int]
    OLD_JOULES_FIELD_NUMBER: _ClassVar[int]
    NEW_JOULES_FIELD_NUMBER: _ClassVar[int]
    QUEUED_RUN_ID_FIELD_NUMBER: _ClassVar[int]
    old_policy: str
    new_policy: str
    run_id: str
    first_round: int
    rounds_left: int
    old_joules: float
    new_joules: float
    queued_run_id: str
    def __init__(self, old_policy: _Optional[str] = ..., new_policy: _Optional[str] = ..., run_id: _Optional[str] = ..., first_round: _Optional[int] = ..., rounds_left: _Optional[int] = ..., old_joules: _Optional[float] = ..., new_joules: _Optional[float] = ..., queued_run_id: _Optional[str] = ...) -> None: ...
