"""The guide, the API page, the notebook and the example package, used as a reader would."""

import os
import re
import shlex
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

from support.cluster import IDS, Cluster, write_tiny_scenario
from support.commands import call
from support.programs import REPOSITORY, run_json

PLUGIN = REPOSITORY / "examples" / "policy_plugin"


def code_blocks(page):
    text = (REPOSITORY / "docs" / page).read_text()
    return re.findall(r"^```(\w+)\n(.*?)^```", text, flags=re.DOTALL | re.MULTILINE)


def test_the_api_examples_print_what_the_page_shows(capsys):
    names, shown = {"__name__": "example"}, 0
    for language, block in code_blocks("reference/python-api.md"):
        if language == "python":
            exec(block, names)
        else:
            assert capsys.readouterr().out == block
            shown += 1
    assert shown >= 5


def test_the_guides_policy_passes_the_guides_commands(tmp_path, monkeypatch):
    blocks = dict(code_blocks("guides/writing-a-policy.md"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_policy.py").write_text(blocks["python"])
    printed = [call(*shlex.split(line)[1:]).stdout for line in blocks["sh"].splitlines()]
    assert all("SlowTraining" in text for text in printed[1:])
    assert "0 failed" in printed[-1]
    assert (tmp_path / "round.png").read_bytes().startswith(b"\x89PNG")


def test_the_notebook_runs_and_shows_tables_and_a_plot(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(REPOSITORY / "examples" / "workbench.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.data for output in outputs if "data" in output]
    assert any("<b>Split</b>" in data.get("text/html", "") for data in shown)
    assert any("image/png" in data for data in shown)
    assert any("[power]" in output.get("text", "") for output in outputs)


@pytest.fixture(scope="module")
def with_plugin(tmp_path_factory):
    """An environment in which the example package is installed."""
    target = tmp_path_factory.mktemp("site")
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", target, PLUGIN],
        check=True,
    )
    return {**os.environ, "PYTHONPATH": str(target), "PYTHONDONTWRITEBYTECODE": "1"}


def test_the_example_policy_is_short():
    assert len((PLUGIN / "even_stretch.py").read_text().splitlines()) < 40


def test_the_example_package_is_found_and_passes_its_own_tests(with_plugin):
    packages = {p["name"]: p["package"] for p in run_json("fedjoule", "policies", env=with_plugin)}
    assert packages["even-stretch"] == "fedjoule-even-stretch"
    # -P: the installed copy is tested, not the one in the working directory.
    command = [sys.executable, "-P", "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    done = subprocess.run(command, cwd=PLUGIN, env=with_plugin, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_devices_train_under_the_example_policy_and_its_options(with_plugin, tmp_path):
    # The deadline is far off, so that the option and not the clock decides the plan.
    options = {"even-stretch": {"max_stretch": 4}}
    path = write_tiny_scenario(tmp_path / "job.toml", rounds=1, period=600, policies=options)
    with Cluster(tmp_path, path, env=with_plugin) as cluster:
        result = cluster.start().run("--policy", "even-stretch")
    (only_round,) = result["rounds"]
    assert only_round["policy"] == "even-stretch"
    assert {device["id"] for device in only_round["devices"]} == set(IDS)
    plan = run_json("fedjoule", "plan", path, "--policy", "even-stretch", env=with_plugin)
    assert plan["duration_seconds"] == pytest.approx(4 * plan["min_duration_seconds"])
    assert result["planned_joules"] == pytest.approx(plan["energy_joules"], rel=0.05)
    assert result["energy_source"] == "emulated"
