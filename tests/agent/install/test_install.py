"""`install` under --root, with the real useradd and systemctl."""

import os
import pty
import re
import shlex
import stat
import subprocess
import tomllib
from pathlib import Path

import pytest

from fedjoule import InputError
from fedjoule_agent._install import Changes, System
from fedjoule_agent._install.unit import check_visible, rights_needed, unit_text
from support.cluster import write_tiny_scenario
from support.command_tree import check_command_line
from support.programs import BIN, REPOSITORY, require_program, require_root, run_command

UNIT = "etc/systemd/system/fedjoule-agent.service"
ENABLED = "etc/systemd/system/multi-user.target.wants/fedjoule-agent.service"
CONFIG = "etc/fedjoule/agent.toml"
BLANK = {
    "etc/passwd": "root:x:0:0::/root:/bin/sh\npi:x:1000:1000::/home/pi:/bin/sh\n",
    "etc/shadow": "root:*:1::::::\npi:*:1::::::\n",
    "etc/group": "root:x:0:\nvideo:x:44:\nrender:x:104:\npi:x:1000:\n",
    "etc/login.defs": "USERGROUPS_ENAB yes\n",
    "etc/systemd/system/multi-user.target.wants/other.service": "",
    "var/lib/other": "",
}


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certs")
    scenario = write_tiny_scenario(folder / "scenario.toml")
    run_command("fedjoule", "certs", "init", "--certs", folder / "all", "--scenario", scenario)
    return folder / "all"


@pytest.fixture
def root(tmp_path):
    require_root()
    require_program("systemctl")
    put(tmp_path / "root", BLANK)
    return tmp_path / "root"


@pytest.fixture
def options(root, certs):
    reach = ["--orchestrator", "127.0.0.1:9400", "--certs", certs / "devices/near"]
    return ["install", "--root", root, *reach, "--app", "/opt/fedjoule/app"]


def put(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def agent(*arguments, status=0):
    return run_command("fedjoule-agent", *arguments, status=status, stdin=subprocess.DEVNULL)


def undo(root):
    return agent("install", "--root", root, "--undo", "--yes").stdout


def snapshot(root):
    """Without the copies, such as `passwd-`, that useradd keeps."""

    def content(path):
        return path.readlink() if path.is_symlink() else path.is_dir() or path.read_bytes()

    paths = (path for path in root.rglob("*") if not path.name.endswith("-"))
    return {str(path.relative_to(root)): content(path) for path in paths}


def command_of(root):
    text = (root / UNIT).read_text().replace("\\\n", " ")
    return shlex.split(re.search(r"^ExecStart=(.*)", text, re.M)[1])


def test_a_device_that_accepts_apps_needs_none_of_its_own(root, options, tmp_path):
    options = options[:-2]
    assert "--accept-apps" in agent(*options, "--dry-run", status=2).stderr
    (config := tmp_path / "agent.toml").write_text("accept_apps = true")
    trust = "Every operator of the orchestrator can then run code here, as fedjoule-training."
    assert trust in agent(*options, "--config", config, "--dry-run").stdout
    assert trust in agent(*options, "--accept-apps", "--yes").stdout
    assert "--accept-apps" in command_of(root)
    beside_a_supernode = ["--accept-apps", "--dry-run", "--", "--socket", "/run/a.sock"]
    assert "or else" in agent(*options, *beside_a_supernode, status=2).stderr


def test_a_blank_system_is_set_up_as_shown_and_then_is_blank_again(root, options, certs):
    blank = snapshot(root)
    options += ["--python", "/opt/app/bin/python", "--node-config", "partition-id=0 a=3"]
    preview = agent(*options, "--dry-run").stdout
    assert "Add --yes" in agent(*options, status=2).stderr
    assert snapshot(root) == blank

    done = agent(*options, "--yes").stdout
    assert done.splitlines()[:-1] == preview.splitlines()[:-1]
    made = snapshot(root).keys() - blank.keys() - {ENABLED, "etc/fedjoule/install.json"}
    assert [name for name in made if f"/{name}" not in preview] == []

    user = re.search(
        r"^fedjoule-training:x:(\d+):.*nologin$", (root / "etc/passwd").read_text(), re.M
    )
    assert (root / "var/lib/fedjoule-training").stat().st_uid == int(user[1]) != 0
    groups = (root / "etc/group").read_text()
    assert re.findall(r"^(\w+):.*:fedjoule-training$", groups, re.M) == ["video", "render"]
    assert tomllib.loads((root / CONFIG).read_text()) == {
        "training_user": "fedjoule-training",
        "python": "/opt/app/bin/python",
    }
    key = root / "etc/fedjoule/device/key.pem"
    assert key.read_bytes() == (certs / "devices/near/key.pem").read_bytes()
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    program, *arguments = command_of(root)
    check_command_line([Path(program).name, *arguments])
    assert {"--id=near", "--node-config=partition-id=0 a=3"} <= set(arguments)
    assert (root / ENABLED).is_symlink()
    verify = [require_program("systemd-analyze"), "verify", root / UNIT]
    verdict = subprocess.run(verify, capture_output=True, text=True)
    assert verdict.returncode == 0 and "fedjoule" not in verdict.stderr, verdict.stderr

    again = agent(*options, "--orchestrator", "127.0.0.1:9500", "--yes").stdout
    assert re.findall(r"- (?:write|run) (\S+)", again) == [f"/{UNIT}", "systemctl"]
    assert "--orchestrator=127.0.0.1:9500" in command_of(root)

    undo(root)
    assert snapshot(root) == blank
    assert "nothing to undo" in undo(root)


def test_a_set_up_made_by_hand_is_kept_and_comes_back(root, options):
    own = '# Mine.\ntraining_user = "pi"\npython = "old"\n[device]\nidle_power = "2 W"\n'
    put(root, {CONFIG: own, UNIT: "[Install]\nWantedBy=multi-user.target\n"})
    (root / ENABLED).symlink_to(f"/{UNIT}")
    before = snapshot(root)
    agent(*options, "--python", "/opt/new", "--yes")
    text = (root / CONFIG).read_text()
    assert "# Mine." in text and tomllib.loads(text) == tomllib.loads(own) | {"python": "/opt/new"}
    assert (root / "etc/passwd").read_text() == BLANK["etc/passwd"]
    undo(root)
    assert snapshot(root) == before


def test_an_undo_loses_nothing_that_was_made_since(root, options):
    agent(*options, "--yes")
    since = {"var/lib/fedjoule-agent/profile.json": "1", "var/lib/fedjoule-training/data": "2"}
    put(root, {CONFIG: "# Edited.", **since})
    assert "agent.toml.edited" in undo(root)
    kept = since | {f"{CONFIG}.edited": "# Edited."}
    assert {name: (root / name).read_text() for name in kept} == kept


def test_a_first_install_that_fails_leaves_nothing(root, options):
    put(root, {"usr/local/bin": "not a folder"})
    before = snapshot(root)
    done = agent(*options, "--yes", status=1)
    assert "Not a directory" in done.stderr and "have been undone" in done.stdout
    assert snapshot(root) == before


@pytest.mark.parametrize("answer", ["y", "n"])
def test_at_a_terminal_it_asks(root, options, answer):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, f"{answer}\n".encode())
    run_command("fedjoule-agent", *options, stdin=terminal, status=int(answer == "n"))
    os.close(keyboard), os.close(terminal)
    assert (root / UNIT).exists() == (answer == "y")


@pytest.mark.parametrize(
    ("more", "complaint"),
    [
        (["--id", "far"], "device 'near', not of device 'far'"),
        (["--certs", "{certs}"], "Name a device with --id"),
        (["--config", "{root}/bad.toml"], "bad.toml: the file has no key 'metre'"),
        (["--", "--log-formt", "json"], "--log-formt"),
        (["--", "--socket", "/run/fedjoule/agent.sock"], "--accept-apps or both, or else"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(root, options, certs, more, complaint):
    put(root, {"bad.toml": "[metre]"})
    before = snapshot(root)
    more = [word.format(root=root, certs=certs) for word in more]
    assert complaint in agent(*options, "--yes", *more, status=2).stderr
    assert snapshot(root) == before


@pytest.mark.parametrize(("text", "complaint"), [('{"version": 2}', "Upgrade"), ("[", "cannot be")])
def test_a_newer_or_damaged_record_is_refused(tmp_path, text, complaint):
    put(tmp_path, {"etc/fedjoule/install.json": text})
    with pytest.raises(InputError, match=rf"install\.json .*{complaint}"):
        Changes(System(tmp_path))


def test_a_users_text_stays_one_word_of_the_command():
    unit = unit_text([str(BIN / "fedjoule-agent"), '--id=a "%H" $HOME\\\nUser=x'], [])
    assert r'"--id=a \x22%%H\x22 $$HOME\x5c\x0aUser=x"' in unit and "\nUser=" not in unit


def test_what_the_service_could_not_see_is_named():
    check_visible({"the app": Path("/opt/fedjoule/app"), "its Python": Path("/homely/python")})
    with pytest.raises(InputError, match="the app is at /home/pi/app, and /home is hidden"):
        check_visible({"the app": Path("/home/pi/app")})


def test_the_unit_has_no_specifier_that_jetpack_5s_systemd_lacks():
    """Its version 245 has %H, the host's name, and lacks %l, the short one."""
    shipped = (REPOSITORY / "deploy/systemd/fedjoule-agent.service").read_text()
    assert set(re.findall("%(.)", shipped)) == {"H"}


@pytest.mark.parametrize(
    ("signs", "tunables", "has_sys_admin"),
    [
        ([], "yes", False),
        (["etc/nv_tegra_release", "sys/module/nvidia/version"], "no", False),
        (["sys/module/nvidia/version"], "yes", True),
    ],
)
def test_only_a_board_with_a_gpu_gets_the_rights_to_steer_it(
    tmp_path, signs, tunables, has_sys_admin
):
    put(tmp_path, dict.fromkeys(signs, ""))
    unit = unit_text(["/opt/fedjoule-agent"], rights_needed(System(tmp_path), None))
    service = unit.partition("[Install]")[0]
    assert re.findall(r"^ProtectKernelTunables=(.*)", service, re.M)[-1] == tunables
    assert ("CapabilityBoundingSet=CAP_SYS_ADMIN" in service) == has_sys_admin
