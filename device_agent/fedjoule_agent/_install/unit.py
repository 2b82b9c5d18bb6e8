"""The systemd unit for one device, made from the one that is shipped."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from fedjoule import InputError
from fedjoule_agent._install.system import System

# By the unit's ProtectHome and PrivateTmp.
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


def exec_start(command: Sequence[str]) -> str:
    if re.search(r"""[^ -~]|["'\\$]""", command[0]):
        raise InputError(f"systemd cannot start {command[0]!r}. Install under /opt/fedjoule/venv.")
    return "ExecStart=" + " \\\n    ".join(_quoted(word.replace("$", "$$")) for word in command)


def rights_needed(system: System, state_dir: Path | None) -> list[str]:
    """Settings that widen the shipped unit's for this board."""
    lines = [f"ReadWritePaths={_quoted(str(state_dir))}"] if state_dir else []
    is_jetson = system.path("/etc/nv_tegra_release").exists()
    if is_jetson or any(system.path("/sys/class/devfreq").glob("*")):
        lines += ["# The clocks of the GPU and the memory lie in /sys.", "ProtectKernelTunables=no"]
    if not is_jetson and system.path("/sys/module/nvidia").exists():
        lines += ["# NVIDIA's driver asks for this.", "CapabilityBoundingSet=CAP_SYS_ADMIN"]
    return lines


def unit_text(command: Sequence[str], rights: Sequence[str]) -> str:
    shipped = Path(__file__).with_name("fedjoule-agent.service").read_text()
    start, end = shipped.index("# Sets ORCHESTRATOR"), shipped.index("$OPTIONS") + len("$OPTIONS")
    heading = "# Written by `fedjoule-agent install`. Run that again to change the command.\n"
    text = heading + shipped[shipped.index("[Unit]") : start] + exec_start(command) + shipped[end:]
    # Last in their section, since a later setting overrides an earlier one.
    service, _, rest = text.rpartition("\n[Install]")
    return "\n".join([service, *rights, f"[Install]{rest}"])


def check_visible(paths: Mapping[str, Path | None]) -> None:
    """Raises `InputError` if the service could not see one of these."""
    for what, given in paths.items():
        for path in (given, given.resolve()) if given else ():
            if folder := next(filter(path.is_relative_to, _HIDDEN), None):
                raise InputError(
                    f"{what} is at {path}, and {folder} is hidden from the service. "
                    "Put it under /opt/fedjoule."
                )


def _quoted(word: str) -> str:
    """Text that stays one word, in which systemd finds no specifier and no new line."""
    word = word.replace("%", "%%")
    if re.fullmatch(r"[\w/.:=,@+%$-]+", word, re.ASCII):
        return word
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda found: f"\\x{ord(found[0]):02x}", word) + '"'
