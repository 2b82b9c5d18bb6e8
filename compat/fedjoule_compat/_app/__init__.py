"""Loading an app, and making and reading its messages.

The worker imports this in the app's own Python, so it runs on 3.10 with only NumPy and Flower.
"""

from fedjoule_compat._app.envelopes import (
    SUPERLINK_NODE_ID,
    Run,
    envelope_of,
    instruction_from,
    metadata_of,
    take_identity,
)
from fedjoule_compat._app.exceptions import describe_exception, traceback_of
from fedjoule_compat._app.loading import AppFolder, parse_config
from fedjoule_compat._app.npy import quick_numpy, view_npy
from fedjoule_compat._app.payload import (
    ArrayView,
    ContentView,
    arrays_of,
    content_parts,
    count_bytes,
    decode_content,
    encode_content,
    records_of,
    view_content,
)
from fedjoule_compat._app.seeding import seed_generators
from fedjoule_compat._app.work import WorkDone, call_with_work
