"""Give each device the work of its plan, as far as its agent and the app can take it."""

from dataclasses import replace

from fedjoule import Scenario
from fedjoule._control import Assignment, work_of
from fedjoule_orchestrator._runs.members import Member
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_proto._wire import work_to_wire
from fedjoule_proto.v1.agent_pb2 import Work
from fedjoule_proto.v1.operator_pb2 import RunRequest


def possible_work(
    assignment: Assignment,
    member: Member,
    scenario: Scenario,
    settings: RunRequest,
    recorder: RunRecorder,
) -> tuple[Assignment, Work]:
    """The assignment as the device can follow it. Where that differs, the run has a warning."""
    usual, key = scenario.local_steps, scenario.app.steps_key
    has_own_steps, obstacle = assignment.local_steps != usual, None
    if not member.connection.registration.takes_work and (has_own_steps or assignment.config):
        obstacle = f"the agent of device {member.device.id!r} is too old for steps and config"
    elif has_own_steps and key not in settings.run_config and not settings.uses_batches:
        obstacle = f"the app has no {key!r} in its run config, and so cannot take steps"
    if obstacle:
        recorder.record("warning", f"{obstacle} from a plan; it trains as it usually does")
        assignment = replace(assignment, local_steps=usual, work_correction=0.0)
    elif key not in settings.run_config:
        # `batches` can only cut the app's own passes short. More steps than those would not be
        # done, and the correction would take that for slowness, and inflate every update.
        assignment = replace(assignment, work_correction=0.0)
    return assignment, work_to_wire(work_of(assignment, usual, key))
