import pytest

import fedjoule
from fedjoule_cli._starter import write_starter
from fedjoule_cli._starter.lab import TIME_SCALE, write_lab
from fedjoule_cli._views.lab import print_lab
from support.commands import call
from support.programs import run_json


def test_the_lab_has_the_published_powers_and_times(tmp_path):
    app, path = write_lab(tmp_path / "lab", 8, 100)
    scenario = fedjoule.load_scenario(path)
    assert scenario.devices.idle_power_watts.tolist() == [2.04, 2.47] * 4
    assert scenario.devices.operating_points[:, 0, 1].tolist() == [4.45, 4.04] * 4
    assert TIME_SCALE * scenario.min_compute_seconds == pytest.approx([259.5, 56.3] * 4, rel=1e-3)
    # 26 MB at 20 Mbit/s.
    assert TIME_SCALE * scenario.min_upload_seconds == pytest.approx(10.4, rel=2e-3)
    assert "fedjoule.batches" in (app / "digits/client_app.py").read_text()
    plain, _ = write_starter(tmp_path / "plain")
    assert not any("batch" in path.name for path in plain.rglob("*"))
    assert "Give 2 or more" in call("demo", "--fleet", "lab", "--devices", 1, status=2).stderr


def test_balanced_reaches_the_target_on_far_less_energy_than_flat_out(tmp_path, capsys):
    options = ("--fleet", "lab", "--devices", 2, "--target", "86%", "--out", tmp_path)
    lab = run_json("fedjoule", "demo", *options, timeout=170)
    flat_out, balanced = runs = lab["runs"]
    assert [run["policy"] for run in runs] == ["governor", "balanced"]
    for run in runs:
        assert (run["ended"], run["energy_source"]) == ("target", "emulated")
        assert run["accuracy"] >= 0.86 and "gaps" not in str(run["warnings"])
    assert lab["energy_ratio"] == flat_out["energy_joules"] / balanced["energy_joules"]
    # Waiting grows with the machine's load, so only the work is compared.
    assert balanced["above_idle_joules"] < 0.6 * flat_out["above_idle_joules"]
    assert balanced["upload_bytes"] < 0.1 * balanced["plain_upload_bytes"]
    assert "clocks, powers and slots alone" in str(balanced["notes"]) and not flat_out["notes"]
    share = 1 - balanced["energy_joules"] / flat_out["energy_joules"]
    assert f"this run used {abs(share):.0%} " in balanced["notes"][0]
    # The Pi sits out while the accuracy rises.
    assert [[d["id"] for d in each["devices"]] for each in balanced["rounds"][:2]] == [
        ["nano-1"]
    ] * 2

    scenario = fedjoule.load_scenario(tmp_path / "scenario.toml")
    for ended, words in (("target", "energy in total (emulated)"), ("rounds", "no saving to give")):
        results = (fedjoule.RunResult.from_dict(run | {"ended": ended}) for run in runs)
        print_lab(scenario, *results, as_json=False, strict=False)
        assert words in capsys.readouterr().out
