import json
import os
import subprocess
import sys
import tracemalloc
from contextlib import redirect_stdout

import pytest

import fedjoule
from fedjoule_cli._views.plan import print_plan_json
from support.commands import PAPER_SCENARIO, call, call_json, svg_texts, write_policy
from support.programs import BIN, run_command, run_json


def write_fleet(directory, count):
    path = directory / "fleet.csv"
    path.write_text("id,distance\n" + "".join(f"d{n},{50 + n % 150} m\n" for n in range(count)))
    return path


def test_the_installed_command_prints_the_reference_plan():
    plan = run_json("fedjoule", "plan", PAPER_SCENARIO)
    assert (plan["policy"], plan["energy_source"]) == ("joint-tdma", "modelled")
    assert plan["energy_joules"] == pytest.approx(0.600310, abs=1e-6)
    assert plan["min_duration_seconds"] == pytest.approx(149.5674, abs=1e-4)
    assert [device["id"] for device in plan["devices"]] == ["near", "middle", "far"]


@pytest.mark.parametrize("solver", ["fast", "conic", "ellipsoid"])
def test_policy_deadline_and_solver_are_obeyed(solver):
    options = ("--policy", "joint-noma", "--deadline", "271 s", "--solver", solver)
    plan = call_json("plan", PAPER_SCENARIO, *options)
    assert plan["energy_joules"] == pytest.approx(0.210307, rel=1e-3)
    assert sum(entry["share"] for entry in plan["decoding"]) == pytest.approx(1)


def test_the_table_shows_devices_certificate_and_decoding():
    text = call("plan", PAPER_SCENARIO, "--policy", "joint-noma").stdout
    for part in ("1.44 GHz", "482.4 mJ modelled", "Certificate", "Price of time", "near, middle"):
        assert part in text


@pytest.mark.parametrize("count", [1, 2000, 4001])
def test_streamed_json_is_the_plans_dictionary(tmp_path, count):
    fleet = write_fleet(tmp_path, count)
    scenario = fedjoule.load_scenario(PAPER_SCENARIO, devices=fleet).replace(deadline="2x")
    printed = call_json("plan", PAPER_SCENARIO, "--devices", fleet, "--deadline", "2x")
    assert printed == fedjoule.plan(scenario).to_dict()


@pytest.mark.parametrize(
    ("changes", "decisions"),
    [
        ({}, {"sets_cpu": False, "sets_radio": False}),
        ({"download_rate": "20 Mbit/s"}, {"local_steps": [2.5, 0, 3]}),
        ({}, {"local_steps": 1, "config": {"lr": 0.1}}),
        ({}, {"frequency_hertz": [[1e9, 2e9]] * 3, "compute_seconds": [[1, 2], [0, 3], [1e-7, 0]]}),
    ],
)
def test_json_from_columns_is_the_plans_dictionary(capsys, changes, decisions):
    ids = ['"quoted", \\', "ger\u00e4t", "c"]
    scenario = fedjoule.load_scenario(PAPER_SCENARIO).replace(id=ids, **changes)
    print_plan_json(plan := fedjoule.Plan.build(scenario, **decisions))
    # Written again, so that the order of keys and the types of numbers count too.
    assert json.dumps(json.loads(capsys.readouterr().out)) == json.dumps(plan.to_dict())


def test_json_takes_no_more_memory_for_more_devices(tmp_path):
    def peak_bytes(count):
        scenario = fedjoule.load_scenario(PAPER_SCENARIO, devices=write_fleet(tmp_path, count))
        plan = fedjoule.plan(scenario.replace(deadline="2x"))
        with (tmp_path / "plan.json").open("w") as file, redirect_stdout(file):
            tracemalloc.start()
            print_plan_json(plan)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return peak

    assert peak_bytes(12_000) < 1.5 * peak_bytes(4000)


def test_a_reader_that_leaves_early_gets_no_complaint(tmp_path):
    options = ["--devices", write_fleet(tmp_path, 5000), "--deadline", "2x", "--json"]
    command = [BIN / "fedjoule", "plan", PAPER_SCENARIO, *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.read(1) == b"{"
        process.stdout.close()
        assert process.stderr.read() == b""


def test_planning_imports_nothing_heavy():
    script = (
        "import atexit, json, sys; from fedjoule_cli._main import main;"
        "atexit.register(lambda: print(json.dumps(list(sys.modules)), file=sys.stderr)); main()"
    )
    command = [sys.executable, "-c", script, "plan", PAPER_SCENARIO]
    modules = set(json.loads(subprocess.run(command, capture_output=True, check=True).stderr))
    assert "numpy" in modules
    assert not modules & {"cvxpy", "flwr", "grpc", "matplotlib"}


def test_an_impossible_deadline_names_the_shortest_run_and_its_cause():
    error = call_json("plan", PAPER_SCENARIO, "--deadline", "100 s", status=3)
    assert error["error"] == "infeasible"
    assert error["min_duration_seconds"] == pytest.approx(149.5674, abs=1e-4)
    assert "149.5674 s" in error["message"]
    assert "training limits it" in error["message"]
    call("plan", PAPER_SCENARIO, "--deadline", "149.5674 s")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("bandwidth =", "bandwith =", ["bandwith", "bandwidth"]),
        ('"2 MHz"', '"2 kg"', ["bandwidth", "MHz"]),
        ("rounds = 20", "rounds = -1", ["rounds"]),
        ("[channel]", "[channel", ["line"]),
    ],
)
def test_a_bad_file_names_itself_and_the_key(tmp_path, old, new, words):
    path = tmp_path / "bad.toml"
    path.write_text(PAPER_SCENARIO.read_text().replace(old, new))
    error = call_json("plan", path, status=2)
    assert error["error"] == "bad-input"
    for word in ("bad.toml", *words):
        assert word in error["message"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--policy", "joint"], "min-delay-tdma"),
        (["--policy", "absent.py:Mine"], "absent.py"),
        (["--deadline", "5 kg"], "error: --deadline: 'kg' is not a unit of time"),
        (["--deadline", "-5"], "error: --deadline"),
        (["--solver", "simplex"], "fast, conic, ellipsoid"),
        (["--devices", "absent.csv"], "absent.csv"),
        (["--timeline", "round.bmp"], ".png"),
        (["--timeline", "absent/round.png"], "no directory absent"),
        (["--frequency"], "fedjoule plan --help"),
    ],
)
def test_a_bad_option_is_explained(options, words):
    printed = call("plan", PAPER_SCENARIO, *options, status=2)
    assert words in printed.stderr
    assert printed.stdout == ""


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("return 1 / 0", "ZeroDivisionError: division by zero (mine.py, line 5)"),
        ("return Plan.build(scenario, power_watts=1)", "'near'"),
    ],
)
def test_a_failing_policy_gives_no_plan(tmp_path, line, words):
    error = call_json("plan", PAPER_SCENARIO, "--policy", write_policy(tmp_path, [line]), status=1)
    assert error["error"] == "policy-failed"
    assert words in error["message"]


def test_what_a_local_policy_prints_stays_out_of_the_json(tmp_path):
    printing = ["import ctypes", "print('thinking')", "ctypes.CDLL(None).puts(b'a native solver')"]
    policy = write_policy(tmp_path, [*printing, "return Plan.build(scenario)"])
    plan = run_json("fedjoule", "plan", PAPER_SCENARIO, "--policy", policy)
    assert plan["energy_joules"] == pytest.approx(0.786635, abs=1e-6)


def test_the_timeline_labels_devices_and_settings_and_ids_stay_text(tmp_path):
    fleet, figure = tmp_path / "fleet.csv", tmp_path / "round.svg"
    fleet.write_text("id,distance\n[red]a[/],100 m\n$\\x$,150 m\nfar,200 m\n")
    text = call("plan", PAPER_SCENARIO, "--devices", fleet, "--timeline", figure).stdout
    assert "[red]a[/]" in text
    assert {"[red]a[/]", "$\\x$", "1.7 GHz", "2 mW", "train", "upload"} <= svg_texts(figure)


def test_an_id_that_the_terminal_or_the_font_lacks_is_no_failure(tmp_path):
    fleet = tmp_path / "fleet.csv"
    fleet.write_text("id,distance\n東京,100 m\n", encoding="utf-8")
    options = ("--devices", fleet, "--timeline", tmp_path / "round.pdf")
    narrow = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = run_command("fedjoule", "plan", PAPER_SCENARIO, *options, env=narrow)
    assert "\\u6771" in done.stdout
    assert done.stderr.count("drawn as boxes") == 1
    assert "Glyph" not in done.stderr


def test_a_large_fleet_is_sampled_and_says_so(tmp_path):
    options = ("--devices", write_fleet(tmp_path, 500), "--deadline", "2x")
    text = call("plan", PAPER_SCENARIO, *options, "--timeline", tmp_path / "round.svg").stdout
    assert "480 more" in text
    assert any("40 of 500 devices" in words for words in svg_texts(tmp_path / "round.svg"))
