"""NVIDIA GPUs, through the real bindings over a fake library."""

import sys
from types import SimpleNamespace

import pynvml
import pytest

from fedjoule import InputError, Setting
from fedjoule._model import EnergyReport
from fedjoule_agent._config import load_config
from fedjoule_agent._hardware import diagnose, survey_device
from fedjoule_agent.drivers import Reading, _nvml
from fedjoule_agent.drivers._base import LostCountError
from fedjoule_agent.drivers._summed import CpuAndGpuMeter
from fedjoule_orchestrator._devices.reports import energy_rows
from fedjoule_proto._wire import energy_to_wire
from support.fakes.hardware import put
from support.fakes.jetson import make_jetson
from support.fakes.nvml import FakeGpu, FakeNvml

pytest_plugins = ["support.fakes.board_fixtures"]

CAPPED = Setting(1e9, power_limit_watts=150)


@pytest.fixture
def gpus(board, monkeypatch):
    return FakeNvml(board, monkeypatch, [FakeGpu("GPU-aa11")]).gpus


def limits(gpus):
    return [gpu.limit_milliwatts / 1000 for gpu in gpus]


def doctor(board):
    return diagnose(survey_device(load_config(board.config()), board.sys, None), with_trials=False)


def test_the_limit_is_set_up_to_the_one_that_was_found_and_restored(gpus, open_board):
    hardware = open_board()
    assert [each.power_limit_watts for each in hardware.settings(True)] == [*range(100, 251, 25)]
    assert hardware.set_setting(CAPPED) == {"power_limit_watts": 150}
    assert limits(gpus) == [150]
    assert hardware.set_setting(Setting(1e9, power_limit_watts=300)) == {"power_limit_watts": 250}
    hardware.set_setting(CAPPED), hardware.close()
    assert limits(gpus) == [250]


def test_the_next_agent_restores_a_killed_ones_gpu_whichever_it_is_given(
    gpus, open_board, monkeypatch
):
    gpus.append(FakeGpu("GPU-bb22", limit_milliwatts=200_000))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "GPU-bb")
    (killed := open_board()).set_setting(CAPPED)
    killed._is_closed = True
    killed.close()
    assert limits(gpus) == [250, 150]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    open_board()
    assert limits(gpus) == [250, 200]


def test_of_several_gpus_only_those_that_are_named_are_set(board, gpus, open_board):
    gpus += [FakeGpu("GPU-bb22"), FakeGpu("GPU-cc33")]
    assert "has 3 GPUs" in doctor(board)["knobs"]["power_limit"]["problem"]
    with pytest.raises(InputError, match=r"\[device\] gpus: '7' is not one whole GPU.* 2 \(GPU-cc"):
        open_board('[device]\ngpus = ["7"]')
    open_board('[device]\ngpus = [0, "GPU-cc33"]').set_setting(CAPPED)
    assert limits(gpus) == [150, 250, 150]


@pytest.mark.parametrize(
    ("refusal", "why"),
    [
        (pynvml.NVML_ERROR_NO_PERMISSION, "Insufficient Permissions. Run the agent as root"),
        (pynvml.NVML_ERROR_NOT_SUPPORTED, "does not support nvmlDeviceSetPowerManagementLimit"),
    ],
)
def test_a_gpu_that_refuses_is_still_metered_and_doctor_says_why(
    board, gpus, open_board, refusal, why
):
    gpus[0].refusal, gpus[0].millijoules = refusal, None
    findings = doctor(board)
    assert why in "\n".join(findings["advice"])
    assert (findings["meter"]["covers"], findings["meter"]["watts"]) == ("gpu", 40)
    assert "knobs" not in open_board().reported_specs()


def test_doctor_names_the_extra_that_is_missing(board, gpus, monkeypatch):
    monkeypatch.setitem(sys.modules, "pynvml", None)
    assert "the extra `nvidia`" in doctor(board)["knobs"]["power_limit"]["problem"]


def test_a_fake_sysfs_never_reaches_the_machines_own_gpus(board, gpus, open_board, monkeypatch):
    monkeypatch.setattr(_nvml, "REAL_DRIVER", put(board.root / "host/module/nvidia"))
    hardware = open_board()
    assert (hardware.set_setting(CAPPED), hardware.meter.source) == ({}, "modelled")


def test_the_gpus_are_added_to_the_cpus_counters(board, gpus, open_board):
    gpus.append(FakeGpu("GPU-bb22"))
    package, cores = board.rapl("intel-rapl:0", "package-0"), board.rapl("intel-rapl:0:0", "core")
    meter = open_board().meter
    before = meter.read().joules
    put(package, energy_uj=3_000_000), put(cores, energy_uj=2_000_000)
    gpus[0].millijoules += 20_000
    gpus[1].millijoules += 100_000
    assert meter.read().joules - before == pytest.approx(3 + 20 + 100)
    assert (meter.kind, meter.covers) == ("rapl+nvml", "cpu+gpu")


@pytest.mark.parametrize("add", [lambda board: board.ina2xx(90), make_jetson])
def test_a_meter_that_includes_the_gpu_stands_alone(board, gpus, open_board, add):
    add(board), board.rapl("intel-rapl:0", "package-0")
    meter = open_board().meter
    assert meter.covers == "board"
    assert meter.read().watts in (90, 3)


def scripted(kind, *readings):
    left = iter(readings)
    return SimpleNamespace(kind=kind, resolution_seconds=0.1, read=lambda: next(left))


def test_a_sampler_is_added_by_time_and_a_part_that_stops_is_a_gap():
    cpu = scripted("rapl", *(Reading(joules=joules) for joules in (5, 15, 15, 2)))
    gpu = scripted("nvml", *(Reading(watts=watts) for watts in (40, 60, 60, 60)))
    meter = CpuAndGpuMeter(cpu, gpu, iter([0, 2, 6, 7]).__next__)
    assert [meter.read().joules, meter.read().joules] == [0, 10 + 100]
    for cause in ("rapl counter stands still", "rapl counter was reset"):
        with pytest.raises(LostCountError, match=cause):
            meter.read()


def test_the_ledger_learns_what_the_meter_covers_and_an_older_peer_can_read_it():
    report = EnergyReport(
        source="measured",
        covers="cpu+gpu",
        seconds={"compute": 1.0},
        joules={"compute": 90.0},
        above_idle_joules={},
        coverage=1.0,
        unresolved=(),
    )
    message = energy_to_wire(report, 1, "run", 1)
    connection = SimpleNamespace(id="server", registration=SimpleNamespace(boot_id="boot"))
    assert (message.covers, energy_rows(connection, message)[0].covers) == ("cpu", "cpu+gpu")
