"""What can be checked of deploy/ without a container engine or a running systemd."""

import json
import re
import shlex
import subprocess
import sys
import tomllib

import pytest
import yaml

from support.command_tree import check_command_line
from support.programs import REPOSITORY, require_program

DEPLOY = REPOSITORY / "deploy"
UNITS = sorted((DEPLOY / "systemd").iterdir())
SERVICES = [unit for unit in UNITS if unit.suffix == ".service"]
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
CONTAINERS = COMPOSE["services"]


def settings_of(unit, key):
    return re.findall(rf"^{key}=(.*)", unit.read_text().replace("\\\n", " "), re.M)


def defaults_of(unit):
    return dict(
        pair.split("=") for line in settings_of(unit, "Environment") for pair in line.split()
    )


def test_systemd_accepts_the_units(tmp_path):
    for unit in UNITS:
        (tmp_path / unit.name).write_text(
            unit.read_text().replace("/opt/fedjoule/venv", sys.prefix)
        )
    command = [require_program("systemd-analyze"), "verify", *tmp_path.iterdir()]
    done = subprocess.run(command, capture_output=True, text=True)
    # An unknown key is only a warning.
    assert done.returncode == 0 and "fedjoule" not in done.stderr, done.stderr


@pytest.mark.parametrize("unit", SERVICES, ids=lambda unit: unit.name)
def test_a_units_command_parses_and_uses_tls(unit):
    (line,) = settings_of(unit, "ExecStart")
    # The agent's file of variables must name its orchestrator.
    variables = {"ORCHESTRATOR": "127.0.0.1:9400"} | defaults_of(unit)
    line = re.sub(r"\$\{(\w+)\}", lambda found: variables[found[1]], line.replace("$OPTIONS", ""))
    words = shlex.split(line.removeprefix("/opt/fedjoule/venv/bin/"))
    check_command_line(words)
    assert "--certs" in words and "--insecure" not in words
    assert all(word.startswith("127.0.0.1:") for word in words if re.search(r":\d+$", word))


def test_the_containers_commands_parse_and_use_tls():
    for name in ("orchestrator", "run"):
        options = "--metrics-tls --metrics-token-file /certs/token"
        command = CONTAINERS[name]["command"].replace("${FEDJOULE_OPTIONS:-}", options)
        words = ["fedjoule", *shlex.split(command)]
        check_command_line(words)
        mounted = tuple(volume["target"] for volume in CONTAINERS[name]["volumes"])
        assert all(word.startswith(mounted) for word in words if word.startswith("/"))
        assert "--certs" in words
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    commands = re.findall(r"^ENTRYPOINT (.*)\nCMD (.*)", dockerfile, re.M)
    assert len(commands) == 2
    for entry_point, arguments in commands:
        check_command_line(json.loads(entry_point) + json.loads(arguments))
    assert f"AS {CONTAINERS['orchestrator']['build']['target']}\n" in dockerfile


def test_an_image_is_built_from_all_of_the_wheel_and_nothing_else():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())
    needed = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    lines = (DEPLOY / "Dockerfile.dockerignore").read_text().splitlines()
    assert "*" in lines
    assert {line[1:] for line in lines if line.startswith("!")} == {
        *needed,
        "pyproject.toml",
        project["project"]["readme"],
    }


def test_ports_are_published_to_loopback_by_default():
    ports = [port for container in CONTAINERS.values() for port in container.get("ports", ())]
    by_default = [re.sub(r"\$\{\w+:-(.*?)\}", r"\1", port) for port in ports]
    assert sorted(by_default) == [f"127.0.0.1:{n}:{n}" for n in (3000, 9090, 9400, 9401)]


def test_prometheus_and_grafana_find_their_files_and_their_sources():
    modes = {c.get("network_mode") for name, c in CONTAINERS.items() if name != "network"}
    assert modes == {"service:network"}

    def outside(container, path):
        """The file in deploy/ that the container sees at this path."""
        binds = (v for v in CONTAINERS[container]["volumes"] if v["type"] == "bind")
        (bind,) = (volume for volume in binds if path.startswith(volume["target"]))
        return DEPLOY / (bind["source"] + path.removeprefix(bind["target"]))

    config_path = CONTAINERS["prometheus"]["command"][0].removeprefix("--config.file=")
    (job,) = yaml.safe_load(outside("prometheus", config_path).read_text())["scrape_configs"]
    port = re.search(r"--metrics 0.0.0.0:(\d+)", CONTAINERS["orchestrator"]["command"])[1]
    assert job["static_configs"][0]["targets"] == [f"127.0.0.1:{port}"]

    provisioning = outside("grafana", "/etc/grafana/provisioning")
    sources = yaml.safe_load((provisioning / "datasources/fedjoule.yml").read_text())
    assert sources["datasources"][0]["url"] == "http://127.0.0.1:9090"
    (provider,) = yaml.safe_load((provisioning / "dashboards/fedjoule.yml").read_text())[
        "providers"
    ]
    assert any(outside("grafana", provider["options"]["path"]).glob("*.json"))
