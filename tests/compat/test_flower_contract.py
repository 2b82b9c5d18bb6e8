"""Each private part of Flower that we use. Run this first on a new release of Flower."""

import ast
import dataclasses
import inspect
from importlib import import_module
from pathlib import Path

import pytest
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp import Grid, ServerApp

import fedjoule_compat
from fedjoule_compat._app import SUPERLINK_NODE_ID, envelope_of, take_identity
from fedjoule_compat._server_app import BaseGrid, secure_stage
from fedjoule_compat._server_app.averaging import is_flowers

PUBLIC = ("flwr.app", "flwr.clientapp", "flwr.serverapp")
SECAGG = "flwr.common.secure_aggregation.secaggplus_constants"
UTILS = "flwr.serverapp.strategy.strategy_utils"
# "module:name", and for a function the parameters that we count on, in their order.
PARTS = {
    "flwr.cli.build:build_fab_from_files": "files",
    "flwr.cli.utils:filter_paths_for_publish": "files",
    "flwr.client.mod.localdp_mod:add_localdp_gaussian_noise_to_params": "",
    "flwr.clientapp.mod.localdp_mod:add_gaussian_noise_inplace": "",
    "flwr.common:config.flatten_dict": "raw_dict",
    "flwr.common:config.get_project_config": "project_dir",
    "flwr.common:config.parse_config_args": "config",
    "flwr.common:serde.recorddict_from_proto": "",
    "flwr.common:serde.recorddict_to_proto": "",
    "flwr.common.config:get_project_dir": "fab_id fab_version fab_hash",
    "flwr.common.constant:SUPERLINK_NODE_ID": "",
    f"{SECAGG}:Key.STAGE": "",
    f"{SECAGG}:RECORD_KEY_CONFIGS": "",
    f"{SECAGG}:Stage.all": "",
    "flwr.compat.common.recorddict_compat:fitres_to_recorddict": "fitres keep_input",
    "flwr.compat.common.recorddict_compat:parameters_to_arrayrecord": "parameters keep_input",
    "flwr.proto.recorddict_pb2:RecordDict.FromString": "",
    "flwr.server:LegacyContext": "context config strategy client_manager",
    "flwr.server:Server.evaluate_round": "",
    "flwr.server:Server.fit": "",
    "flwr.server:Server.fit_round": "",
    "flwr.server:SimpleClientManager.wait_for": "self num_clients timeout",
    "flwr.server.strategy:Strategy.aggregate_fit": "self server_round results failures",
    "flwr.server.strategy:Strategy.configure_fit": "",
    "flwr.server.workflow:DefaultWorkflow.__call__": "self grid context",
    "flwr.server.workflow.constant:MAIN_PARAMS_RECORD": "",
    "flwr.serverapp.strategy:Strategy.aggregate_train": "self server_round replies",
    "flwr.serverapp.strategy:Strategy.start": "self grid initial_arrays num_rounds timeout "
    "train_config evaluate_config evaluate_fn",
    "flwr.serverapp.strategy:strategy_utils.sample_nodes": "grid min_available_nodes sample_size",
    "flwr.serverapp.strategy.result:Result": "arrays train_metrics_clientapp "
    "evaluate_metrics_clientapp evaluate_metrics_serverapp",
    f"{UTILS}:aggregate_arrayrecords": "records weighting_metric_name",
    "flwr.supercore.constant:APP_PUBLISH_INCLUDE_PATTERNS": "",
    "flwr.supercore.object_ref:load_app": "module_attribute_str error_type project_dir",
    "flwr.supercore.run:Run.create_empty": "run_id",
    "flwr.supercore.task_identity:TaskIdentity": "",
}


def find(part):
    module, _, path = part.partition(":")
    found = import_module(module)
    for name in path.split("."):
        found = getattr(found, name, None) or import_module(f"{found.__name__}.{name}")
    return found


@pytest.mark.parametrize("part", PARTS)
def test_it_is_there_and_takes_what_we_give_it(part):
    found, wanted = find(part), PARTS[part].split()
    assert not wanted or list(inspect.signature(found).parameters)[: len(wanted)] == wanted


def test_every_private_import_is_listed():
    listed = {part.partition(":")[0] + ":" + part.partition(":")[2].split(".")[0] for part in PARTS}
    imported = {
        f"{node.module}:{alias.name}"
        for path in Path(fedjoule_compat.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("flwr")
        for alias in node.names
        if node.module not in PUBLIC
    }
    assert len(imported) > 10 and imported <= listed


def test_a_server_app_keeps_its_parts_where_we_read_them():
    names = ("_main", "_lifespan", "_config", "_strategy", "_client_manager", "_server")
    assert {*names, "_server_fn"} <= vars(ServerApp()).keys()


def test_a_view_of_records_keeps_its_parts_where_we_write_them():
    for view in (RecordDict().array_records, RecordDict().metric_records):
        assert {"_data", "recorddict"} <= vars(view).keys()


def test_a_message_takes_our_identity_and_an_id():
    run = take_identity(7, SUPERLINK_NODE_ID)
    envelope_of(message := Message(RecordDict(), 100, "train"), "ours")
    assert (message.metadata.run_id, message.metadata.message_id) == (7, "ours")
    fields = {field.name for field in dataclasses.fields(run)}
    assert {"run_id", "fab_id", "fab_version", "fab_hash", "override_config"} <= fields


def test_a_grid_needs_no_method_that_ours_lack():
    ours = {"get_node_ids", "push_messages", "pull_messages", "send_and_receive"}
    assert BaseGrid.__abstractmethods__ == ours < Grid.__abstractmethods__


def test_secure_aggregation_has_four_stages_of_which_the_third_trains():
    def content(stage):
        record = ConfigRecord({find(f"{SECAGG}:Key.STAGE"): stage})
        return RecordDict({find(f"{SECAGG}:RECORD_KEY_CONFIGS"): record})

    stages = [secure_stage(content(stage)) for stage in find(f"{SECAGG}:Stage.all")()]
    assert stages == ["keys", "keys", "training", "unmasking"]


def test_flowers_own_averaging_can_be_told_from_the_rest():
    workflow = DefaultWorkflow()
    assert workflow.fit_workflow.__name__ == "default_fit_workflow"
    assert workflow.evaluate_workflow.__name__ == "default_evaluate_workflow"
    assert is_flowers(find("flwr.serverapp.strategy:FedProx.aggregate_train"))
    assert not is_flowers(find("flwr.serverapp.strategy:FedXgbBagging.aggregate_train"))
