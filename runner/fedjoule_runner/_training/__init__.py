"""The caller's side: the user's `ServerApp`, and a `Grid` that calls the orchestrator."""

from fedjoule_runner._training.grid import OrchestratedGrid
from fedjoule_runner._training.grpc_session import RunSession
from fedjoule_runner._training.run_observer import RunObserver
from fedjoule_runner._training.training import (
    RunOptions,
    _play,
    new_run_request,
    resume_request,
    train,
)
