"""The device to calibrate: this machine, or one of a scenario's."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from fedjoule import InputError, load_scenario
from fedjoule_agent._config import load_config
from fedjoule_agent._hardware.emulated import EmulatedHardware, load_emulation
from fedjoule_agent._hardware.hardware import Hardware
from fedjoule_agent._hardware.profile import Conditions, present_conditions
from fedjoule_agent._hardware.real import open_hardware
from fedjoule_agent._state import REAL_SYSFS, state_dir
from fedjoule_agent._trainers import AppEnvironment, Worker
from fedjoule_compat._identity import identify_app


@dataclass(frozen=True, kw_only=True)
class Subject:
    hardware: Hardware
    trainer: Worker
    conditions: Conditions
    profile_path: Path
    # None where these are not known beforehand.
    samples: float | None
    trains_on_gpu: bool | None
    fixed_speed: bool | None


def real_subject(
    app_dir: Path,
    python: Path | None,
    node_config: Sequence[str],
    config_path: Path | None,
    sysfs_root: Path | None,
) -> Subject:
    identify_app(app_dir)
    hardware = open_hardware(config_path, app_dir, sysfs_root, uses_profile=False)
    survey, config = hardware.survey, hardware.survey.config
    environment = AppEnvironment(hardware.training_user, python or config.python)
    return Subject(
        hardware=hardware,
        trainer=Worker(app_dir, environment, node_config),
        conditions=survey.conditions,
        profile_path=survey.profile_path,
        samples=config.specs.get("samples"),
        trains_on_gpu=config.trains_on_gpu,
        fixed_speed=config.fixed_speed,
    )


def emulated_subject(
    app_dir: Path,
    python: Path | None,
    node_config: Sequence[str],
    config_path: Path | None,
    scenario_path: Path,
    device_id: str | None,
) -> Subject:
    config = load_config(config_path)
    if device_id is None:
        device_id, *others = load_scenario(scenario_path).devices.ids
        if others:
            raise InputError(f"{scenario_path} has several devices. Name one with --id.")
    emulation, partition = load_emulation(scenario_path, device_id, None, None)
    hardware, device = EmulatedHardware(emulation), emulation.specs
    environment = AppEnvironment(None, python or config.python, single_threaded=True)
    # Never the real device's profile.
    name = f"emulated-{quote(device.id, safe='')}.json"
    return Subject(
        hardware=hardware,
        trainer=Worker(app_dir, environment, node_config, partition),
        conditions=present_conditions(
            app_dir, f"emulated {device.id}", hardware.cpu, hardware.meter
        ),
        profile_path=state_dir(config, REAL_SYSFS) / name,
        samples=device.samples,
        trains_on_gpu=False,
        fixed_speed=False,
    )
