"""Control decisions, with no I/O and with time passed in. Real runs and `simulate` share them."""

from fedjoule._control.controller import AppDemands, Controller, RoundPlan
from fedjoule._control.cpu_models import cpu_model
from fedjoule._control.orders import Assignment, ComputeStep, UploadRequest
from fedjoule._control.pacing import Pacer, request_upload, upload_budget_bits
from fedjoule._control.work import Work, work_of
