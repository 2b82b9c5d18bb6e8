"""The user's `ServerApp`, its `Grid`, and the sessions that carry its messages."""

from fedjoule_runner._training.app_offer import offer_app
from fedjoule_runner._training.grid import OrchestratedGrid
from fedjoule_runner._training.grpc_session import GrpcSession
from fedjoule_runner._training.local_session import LocalSession
from fedjoule_runner._training.model_file import require_writable
from fedjoule_runner._training.model_keeper import ModelKeeper
from fedjoule_runner._training.packing import trains
from fedjoule_runner._training.run_request import (
    RunOptions,
    following_run_config,
    missing_keys,
    new_run_request,
    resume_request,
)
from fedjoule_runner._training.session import Session
from fedjoule_runner._training.training import load_seeded, play, train
from fedjoule_runner._training.virtual_session import VirtualSession, as_a_run_sees
