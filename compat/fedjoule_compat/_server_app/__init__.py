"""Play a `ServerApp`, and see inside it. Like `_app`, this runs in the app's own Python."""

from flwr.serverapp.strategy.strategy_utils import aggregate_arrayrecords

from fedjoule_compat._server_app.playing import (
    BaseGrid,
    ServerAppError,
    call_server_app,
    play_server_app,
)
from fedjoule_compat._server_app.secure_aggregation import secure_stage
from fedjoule_compat._server_app.spent_replies import SpentReplies
from fedjoule_compat._server_app.strategy_hooks import StopTraining, StrategyObserver
from fedjoule_compat._server_app.superlink import installed_app_dir
