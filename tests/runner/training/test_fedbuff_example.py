"""examples/fedbuff, and what the orchestrator says of the code and packages that devices have."""

import shutil

import pytest

from support.cluster import Cluster, saved_weights
from support.programs import REPOSITORY

IDS = ("near", "slow")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fedbuff")
    app = shutil.copytree(REPOSITORY / "examples/fedbuff", folder / "app")
    manifest, scenario = app / "pyproject.toml", app / "scenario.toml"
    declared = '"mlxtend", "not-installed>=1", "for-others; os_name == \'nt\'"]'
    manifest.write_text(manifest.read_text().replace('"mlxtend"]', declared))
    scenario.write_text(scenario.read_text().replace('[[devices]]\nid = "middle"\n', ""))
    with Cluster(folder, scenario, app) as cluster:
        yield cluster.start(IDS)


def test_it_learns_while_the_fast_device_does_not_wait_for_the_slow_one(cluster):
    run = cluster.start_run("--policy", "governor", "--deadline", "60 s")
    result = run.result()
    updates = [device["id"] for entry in result["rounds"] for device in entry["devices"]]
    assert len(updates) == 20 and updates.count("near") > updates.count("slow") > 0
    assert result["accuracy"] > 0.8 and saved_weights(result)["0"].shape == (784, 10)

    lacks = [f"device {id!r} lacks dependencies that the app declares: not-installed" for id in IDS]
    assert sorted(result["warnings"]) == lacks
    assert run.log.index(lacks[0]) < run.log.index(f"run {result['run_id']}")


def test_status_shows_the_code_that_a_device_has_now(cluster):
    def apps():
        return {device["app"] for device in cluster.command("status")["devices"]}

    cluster.wait_for_devices(IDS)
    (before,) = apps()
    (cluster.app / "fedbuff/more.py").write_text("# new\n")
    (after,) = apps()
    assert before != after and after.startswith("fedbuff 1.0.0")
