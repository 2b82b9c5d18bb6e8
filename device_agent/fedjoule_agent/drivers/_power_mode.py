"""A Jetson's power mode: the caps that `nvpmodel` has set, read from its own two files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fedjoule_agent.drivers import _system

_SECTION = re.compile(r"^\s*<\s*(\w+)([^>]*)>([^<]*)", re.MULTILINE)


@dataclass(frozen=True)
class PowerMode:
    """Caps are in the units of the files that they go to: kHz for a CPU, and Hz for the rest."""

    id: int
    name: str
    caps_by_clock: dict[str, int]
    caps_by_folder: dict[Path, int]

    def max_of(self, clock: str) -> int | None:
        """The cap on a clock, by nvpmodel's name for it, such as "GPU" or "EMC"."""
        return self.caps_by_clock.get(clock)

    def max_in(self, folder: Path) -> int | None:
        """The cap on the clock whose files are in this folder of sysfs."""
        return self.caps_by_folder.get(folder.resolve())


def read_power_mode(sysfs: Path) -> PowerMode | None:
    """None on any other machine. Asking `nvpmodel` itself would take root, and a second."""
    try:
        text = (sysfs.parent / "etc/nvpmodel.conf").read_text(errors="replace")
    except OSError:
        text = ""
    text = re.sub("#.*", "", text)
    status = _system.optional_text(sysfs.parent / "var/lib/nvpmodel/status") or ""
    chosen = re.search(r"pmode:(\d+)", status) or re.search(r"PM_CONFIG\s+DEFAULT=(\d+)", text)
    if chosen is None:
        return None
    number = int(chosen[1])
    name, caps, files = str(number), {}, []
    for kind, keys, lines in _sections(text):
        if kind == "PARAM":
            files += [(keys.get("NAME"), line[-1]) for line in lines if "MAX_FREQ" in line[0]]
        elif kind == "POWER_MODEL" and keys.get("ID") == str(number):
            name = keys.get("NAME", name)
            # -1 is no cap, and so is 0 for the memory's clock.
            caps = {
                line[0]: int(line[2])
                for line in lines
                if line[1:2] == ["MAX_FREQ"] and len(line) == 3 and re.match(r"[1-9]\d*$", line[2])
            }
    by_folder = {
        (sysfs / file.removeprefix("/sys/")).parent.resolve(): caps[clock]
        for clock, file in files
        if clock in caps
    }
    return PowerMode(number, name, caps, by_folder)


def _sections(text: str) -> Iterator[tuple[str, dict[str, str], list[list[str]]]]:
    """The kind and keys of each `< KIND KEY=VALUE >`, and the words of the lines under it."""
    for kind, keys, body in _SECTION.findall(text):
        lines = [words for line in body.splitlines() if (words := line.split())]
        yield kind, dict(re.findall(r"(\w+)=(\S+)", keys)), lines
