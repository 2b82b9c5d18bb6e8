"""Prometheus's text format, version 0.0.4.

prometheus_client's writer is several times slower, and a scrape shares the interpreter's lock with
the timer that grants upload slots.
"""

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import TypeAlias

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# One figure, or pairs of `label` text and figure. A figure that is None is left out.
Samples: TypeAlias = float | Iterable[tuple[str, float | None]] | None


@lru_cache(maxsize=2**14)
def label(name: str, text: str) -> str:
    escaped = text.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
    return f'{name}="{escaped}"'


def by(name: str, figures: Mapping[str, float | None]) -> Samples:
    return ((label(name, text), figure) for text, figure in figures.items())


class Histogram:
    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds, self.total = bounds, 0.0
        self.counts = [0] * (len(bounds) + 1)

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value

    def copy(self) -> "Histogram":
        twin = Histogram(self.bounds)
        twin.counts, twin.total = self.counts.copy(), self.total
        return twin


class Exposition:
    """Names are given without their prefix, fedjoule_."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def counter(self, name: str, meaning: str, samples: Samples) -> None:
        self._declare(name, "counter", meaning)
        self._add(name, samples)

    def gauge(self, name: str, meaning: str, samples: Samples) -> None:
        self._declare(name, "gauge", meaning)
        self._add(name, samples)

    def histogram(self, name: str, meaning: str, histogram: Histogram) -> None:
        self._declare(name, "histogram", meaning)
        bounds = [*(str(float(bound)) for bound in histogram.bounds), "+Inf"]
        counts = dict(zip(bounds, accumulate(histogram.counts), strict=True))
        self._add(f"{name}_bucket", by("le", counts))
        self._add(f"{name}_sum", histogram.total)
        self._add(f"{name}_count", counts["+Inf"])

    def encode(self) -> bytes:
        return "".join(self._lines).encode(errors="replace")

    def _declare(self, name: str, kind: str, meaning: str) -> None:
        self._lines.append(f"# HELP fedjoule_{name} {meaning}\n# TYPE fedjoule_{name} {kind}\n")

    def _add(self, name: str, samples: Samples) -> None:
        if isinstance(samples, Iterable):
            self._lines += [
                f"fedjoule_{name}{{{labels}}} {float(figure)}\n"
                for labels, figure in samples
                if figure is not None
            ]
        elif samples is not None:
            self._lines.append(f"fedjoule_{name} {float(samples)}\n")
