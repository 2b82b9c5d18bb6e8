"""Whatever runs on Flower runs here, to the same result. Agents and orchestrator are processes."""

import json
import sys

import numpy as np
import pytest
from flwr.server import strategy as older
from flwr.serverapp import strategy as newer

import fedjoule
from fedjoule import FedjouleError
from fedjoule_compat._flower import FlowerApp
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, RoundRow
from fedjoule_proto._channels import Address, Endpoint
from fedjoule_runner._training import RunOptions, new_run_request, train
from support import flower_simulation
from support.cluster import TINY_APP, Cluster, Process, wait_for, write_tiny_scenario
from support.commands import call
from support.programs import run_command

APP = TINY_APP.parent / "shapes_app"
SHAPES = [
    "early_stop", "more_rounds", "start_twice", "own_loop", "queries_only", "asynchronous",
    "pushes_between_queries", "submodels", "own_format", "infinite_mask", "short_timeout",
]  # fmt: skip
SECURE = ["secagg", "secagg_plus", "secagg_plus_with_a_dropout"]
# Less what is abstract, or cannot run on Flower's own runtime.
OLDER = set(older.__all__) - {"Strategy", "FedOpt", "FedXgbNnAvg"}
STRATEGIES = sorted(set(newer.__all__) - {"Strategy", "Result"})
STRATEGIES += [f"older.{name}" for name in sorted(OLDER)]
COMPARED = SHAPES + SECURE + STRATEGIES
# One round of FedAvg from (0, 1, 2, 3), without the third device.
WITHOUT_THE_THIRD = (np.arange(4) + np.average([1, 2], weights=[10, 11])) / 2


class Lab:
    def __init__(self, cluster):
        self.cluster, self.out = cluster, cluster.folder / "ours.json"
        self.app = FlowerApp(APP)

    def run(self, *cases, policy="min-delay-tdma", **changes):
        """What `fedjoule run` does, in this process, which spares each test a second of imports."""
        scenario = fedjoule.load_scenario(self.cluster.scenario).replace(**changes)
        config = {"cases": " ".join(cases), "out": str(self.out)}
        request = new_run_request(self.app, scenario, RunOptions(policy=policy, run_config=config))
        endpoint = Endpoint(Address.parse(self.cluster.address, "--orchestrator"))
        return train(self.app, request, endpoint, lambda _: None, None)

    def outcome(self, case):
        return json.loads(self.out.read_text())[case]

    def rows(self, kind, result):
        with self.cluster.ledger() as ledger:
            return list(ledger.rows(kind, result.run_id))


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shapes")
    quick = {"flops_per_sample": "50 kFLOP"}
    scenario = write_tiny_scenario(
        folder / "s.toml", period=20, training=quick, defaults={"idle_power": "1 W"}
    )
    with Cluster(folder, scenario, APP) as cluster:
        yield Lab(cluster.start())


@pytest.fixture(scope="module")
def both(lab):
    """Every case's outcome here and on Flower's runtime, each from one run of them all."""
    folder = lab.cluster.folder
    config = json.dumps({"cases": " ".join(COMPARED), "out": str(folder / "flower.json")})
    flower = Process([sys.executable, flower_simulation.__file__, APP, config], folder / "flower")
    try:
        lab.run(*COMPARED)
        assert flower.wait(150) == 0, flower.log
    finally:
        flower.stop()
    return json.loads(lab.out.read_text()), json.loads((folder / "flower.json").read_text())


@pytest.mark.parametrize("case", COMPARED)
def test_it_ends_as_on_flowers_own_runtime(both, case):
    ours, flowers = (outcomes[case] for outcomes in both)
    assert np.size(ours) and ours != [0, 1, 2, 3]
    # Secure aggregation rounds at random. Elsewhere only the order of a sum may differ.
    np.testing.assert_allclose(ours, flowers, rtol=1e-9, atol=0.01 if case in SECURE else 0)


@pytest.mark.parametrize(
    ("case", "rounds", "ended", "warning"),
    [
        ("early_stop", 2, "app", "ran 2 rounds, and the scenario has 3"),
        ("own_loop", 5, "app", "past the 3 rounds that were expected, so the rest go flat out"),
        ("start_twice", 3, "rounds", None),
        ("queries_only", 0, "app", None),
    ],
)
def test_any_count_of_rounds_is_a_completed_run_with_its_energy(lab, case, rounds, ended, warning):
    result = lab.run(case)
    assert (result.rounds_completed, result.ended) == (rounds, ended)
    assert all(device.energy_joules > 0 for device in result.devices) and len(result.devices) == 3
    assert result.duration_seconds > 0
    assert warning in " ".join(result.warnings) if warning else result.warnings == []


def test_a_run_of_queries_alone_can_be_reported(lab, tmp_path):
    result = lab.run("queries_only")
    page = ("--run", result.run_id, "--out", tmp_path / "report.html")
    run_command("fedjoule", "report", lab.cluster.state, *page)
    assert result.run_id in lab.cluster.get("/api/state")


def test_the_deadline_is_shared_among_the_rounds_that_the_strategy_announces(lab):
    rounds = lab.rows(RoundRow, lab.run("more_rounds", policy="joint-tdma", deadline="2 s"))
    assert len(rounds) == 5 and 0.2 < rounds[0].planned_seconds < 0.4


def test_pushes_that_are_never_pulled_all_arrive(lab):
    result = lab.run("last_push")
    assert sorted(lab.out.with_suffix(".json.log").read_text().split()) == list("000111222")
    assert sum(len(entry.devices) for entry in result.rounds) == 9


def test_the_four_exchanges_of_secure_aggregation_are_one_planned_round(lab):
    result = lab.run("secagg_plus_with_a_dropout")
    assert [len(entry.devices) for entry in result.rounds] == [2, 2, 2]
    delivered = [part for part in lab.rows(DeviceRoundRow, result) if part.failure is None]
    assert all(part.frequency_hertz and part.granted_rate_bps for part in delivered)
    assert any("'middle'" in text and "drops out" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ("secagg_plus_with_a_dropout", "secure aggregation"),
        ("DifferentialPrivacyClientSideAdaptiveClipping", "clips updates"),
        ("older.DifferentialPrivacyClientSideFixedClipping", "clips updates"),
        ("submodels", "different arrays"),
    ],
)
def test_compression_falls_back_to_lossless_and_says_why(lab, both, case, reason):
    result = lab.run(case, compression="auto")
    (said,) = [text for text in result.warnings if "falls back to lossless" in text]
    assert reason in said
    tolerance = 0.01 if case in SECURE else 0
    np.testing.assert_allclose(lab.outcome(case), both[1][case], rtol=1e-9, atol=tolerance)


def test_compression_leaves_other_shapes_of_app_as_they_are(lab, both):
    cases = ("queries_only", "asynchronous", "own_format", "infinite_mask", "FedXgbBagging")
    lab.run(*cases, compression="auto")
    for case in cases:
        np.testing.assert_allclose(lab.outcome(case), both[1][case], rtol=1e-9)


def test_a_round_is_planned_inside_the_strategys_timeout(lab):
    result = lab.run("short_timeout", policy="joint-tdma")
    (round,) = lab.rows(RoundRow, result)
    assert len(result.rounds[0].devices) == 3 and 1 < round.planned_seconds <= 3


def test_the_first_plan_has_the_models_true_size(lab):
    result = lab.run("large_model", policy="joint-tdma", deadline="3 s")
    first = lab.rows(DeviceRoundRow, result)[0]
    slot_seconds = first.update_bits / first.granted_rate_bps
    assert slot_seconds == pytest.approx(first.planned_upload_seconds, rel=0.05)
    assert any("not the update_size of" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("nan_under_a_subclass", "not finite"),
        ("misshapen_under_a_subclass", "wrong shapes"),
        ("nan_under_an_older_subclass", "not finite"),
    ],
)
def test_a_harmful_update_that_an_app_hands_to_flowers_averaging_is_dropped(lab, case, cause):
    warnings = lab.run(case).warnings
    assert lab.outcome(case) == pytest.approx(WITHOUT_THE_THIRD)
    assert any("device 'far'" in text and cause in text for text in warnings)


def test_a_model_that_is_not_finite_is_named_and_has_no_accuracy(lab):
    result = lab.run("diverging")
    assert [entry.accuracy for entry in result.rounds] == [0.9, 0.9, None]
    assert result.accuracy is None
    assert result.warnings == [
        "the model is not finite: since round 3, its array '0' has NaN or infinity"
    ]
    assert not any("finite" in text for text in lab.run("infinite_mask").warnings)


def test_an_app_that_pushes_to_failing_devices_for_ever_is_stopped(lab):
    with pytest.raises(FedjouleError, match=r"have all failed; on device .* the data is missing"):
        lab.run("pushing_for_ever")


def test_pushed_tasks_get_a_clock_and_a_grant_and_outlast_both_kinds_of_restart(lab, tmp_path):
    cluster, log = lab.cluster, tmp_path / "out.arrivals"
    scenario = write_tiny_scenario(tmp_path / "long.toml", rounds=8, period=0.3)

    def arrivals(at_least=0):
        wait_for(lambda: log.exists() and log.read_text().count("\n") >= at_least, what="updates")
        return log.read_text().splitlines()

    config = {"cases": "buffered", "out": str(tmp_path / "out")}
    run = cluster.start_run("--policy", "joint-tdma", scenario=scenario, config=config)
    arrivals(4)
    cluster.orchestrator.kill()
    cluster.orchestrator.wait()
    cluster.serve()
    arrivals(len(arrivals()) + 4)
    run.kill()
    run.wait()
    before = arrivals()
    result = cluster.run("--resume")

    after = arrivals()
    assert len(before) < len(after) == 24 and after[: len(before)] == before
    # A task that is repeated starts from the same state, so each device's count has no gap.
    for node in {line.split()[0] for line in after}:
        calls = [int(line.split()[1]) for line in after if line.startswith(node)]
        assert calls == list(range(1, len(calls) + 1))
    with cluster.ledger() as ledger:
        parts = list(ledger.rows(DeviceRoundRow, result["run_id"]))
    assert len(parts) == 24
    assert all(part.frequency_hertz and part.granted_rate_bps for part in parts)
    assert min(part.frequency_hertz for part in parts) < 0.5e9
    assert not any("gaps" in text for text in result["warnings"])


def test_with_no_scenario_a_run_takes_the_devices_there_and_the_strategys_own_rounds(lab):
    config = f'cases="more_rounds" out="{lab.out}"'
    result = lab.cluster.command(
        "run", APP, "--deadline", "4 s", "--run-config", config, "--out", lab.out.parent
    )
    assert (result["rounds_completed"], result["ended"], result["deadline_seconds"]) == (
        5,
        "rounds",
        4,
    )
    assert [device["id"] for device in result["devices"]] == ["far", "middle", "near"]
    assert not any("scenario" in text or "how many rounds" in text for text in result["warnings"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "give --deadline"),
        (["--deadline", "2x"], "needs a scenario"),
        (["--deadline", "0 s"], "above zero"),
        (["--deadline", "9 s", "--devices", "devices.csv"], "give --scenario too"),
    ],
)
def test_with_no_scenario_a_bad_deadline_is_named(options, words):
    assert words in call("run", APP, "--insecure", *options, status=2).stderr
