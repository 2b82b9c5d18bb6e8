"""What messages carry, and conversions to and from them."""

from fedjoule_proto._wire.conversions import (
    CHANNEL_SPECS,
    SECRET_SEED,
    SUPERLINK_FINGERPRINT,
    Config,
    FailureCode,
    assignment_from_wire,
    assignment_to_wire,
    config_from_wire,
    config_to_wire,
    describe_app,
    energy_to_wire,
    fields_of,
    is_other_project,
    is_round,
    is_training_type,
    optional,
    specs_from_wire,
    specs_of,
    specs_to_wire,
    stable_id,
    work_from_wire,
    work_to_wire,
)
from fedjoule_proto._wire.streams import (
    BULK_CHUNK_BYTES,
    CHUNK_BYTES,
    LARGEST_UPLOAD_CHUNK_BYTES,
    Reply,
    take_batch,
    unbatched,
)
from fedjoule_proto._wire.transfers import (
    UNCONFIRMED_BYTES,
    Payload,
    Reassembly,
    Sender,
    SendWindow,
    chunk_messages,
    digest_of,
    read_if_intact,
)
