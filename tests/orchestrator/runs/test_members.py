from unittest.mock import Mock

from fedjoule_orchestrator._runs.members import Members
from fedjoule_proto.v1.operator_pb2 import RunRequest
from support.planning.scenarios import paper_scenario


def test_a_device_is_not_told_to_sit_out_until_its_pushed_task_has_ended():
    members = Members(paper_scenario(), RunRequest(run_id="run"), Mock(), Mock(), Mock())
    members.ready = {id: Mock() for id in ("training", "evaluating", "idle")}

    def told():
        return [id for id, member in members.ready.items() if member.connection.send.called]

    with members.at_work({"evaluating": Mock()}):
        members.excuse_all_but({"training"})
    assert told() == ["idle"]
    members.excuse_all_but({"training"})
    assert told() == ["evaluating", "idle"]
