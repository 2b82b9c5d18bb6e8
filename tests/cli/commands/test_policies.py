import json
import os

from support.commands import call, call_json, write_policy
from support.programs import run_command

PAPER_POLICIES = {
    f"{design}-{access}": access
    for design in ("joint", "comm-only", "comp-only", "min-delay")
    for access in ("noma", "tdma")
}


def test_each_policy_has_its_access_and_a_summary():
    policies = call_json("policies")
    assert PAPER_POLICIES.items() <= {p["name"]: p["access"] for p in policies}.items()
    assert all(policy["summary"] and not policy["error"] for policy in policies)


def test_in_a_pipe_each_policy_is_one_line():
    lines = call("policies").stdout.splitlines()[2:]
    expected = [[p["name"], p["access"], p["summary"]] for p in call_json("policies")]
    assert [line.split(maxsplit=2) for line in lines] == expected


def test_broken_and_rival_plugins_are_named_and_the_rest_load(tmp_path):
    metadata = tmp_path / "shaky-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: shaky\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(
        "[fedjoule.policies]\nshaky = shaky:Shaky\nfedl = shaky:Rival\n"
    )
    (tmp_path / "shaky.py").write_text("print('hello')\nraise ImportError('no GPU')\n")
    done = run_command("fedjoule", "policies", "--json", env={**os.environ, "PYTHONPATH": tmp_path})
    errors = {policy["name"]: policy["error"] for policy in json.loads(done.stdout)}
    assert "no GPU" in errors.pop("shaky")
    assert "shaky" in errors.pop("fedl")
    assert set(errors.values()) == {None}
    assert done.stderr.count("warning:") == 2


def test_check_policy_passes_a_sound_policy():
    report = call_json("check-policy", "joint-tdma")
    assert report["conforms"]
    assert {check["status"] for check in report["checks"]} == {"passed"}


def test_check_policy_fails_a_wrong_policy_and_says_why(tmp_path):
    policy = write_policy(tmp_path, ["return Plan.build(scenario, frequency_hertz=9e9)"])
    text = call("check-policy", policy, status=1).stdout
    assert "does not conform" in text
    assert "'device-0'" in text


def test_check_policy_needs_a_policy_that_exists():
    assert "joint-tdma" in call("check-policy", "absent", status=2).stderr
