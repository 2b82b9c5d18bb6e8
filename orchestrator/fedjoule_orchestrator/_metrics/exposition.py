"""The metrics of one scrape, in Prometheus's text format."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import TypeAlias

from prometheus_client.utils import floatToGoString

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_PREFIX = "fedjoule_"

Labels: TypeAlias = dict[str, str]
# One figure, or pairs of labels and figure. A figure that is None is left out.
Samples: TypeAlias = float | Iterable[tuple[Labels, float | None]] | None


def by(name: str, figures: Mapping[str, float | None]) -> Samples:
    return [({name: text}, figure) for text, figure in figures.items()]


class Histogram:
    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds, self.total = bounds, 0.0
        self.counts = [0] * (len(bounds) + 1)

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value


class Exposition:
    """Names are given without their prefix.

    Names and meanings are our own, so only the values of labels are escaped. prometheus_client's
    writer checks every name of every sample, which takes several times as long as all the rest.
    """

    def __init__(self) -> None:
        self._lines: list[str] = []

    def encode(self) -> bytes:
        return "".join(self._lines).encode()

    def counter(self, name: str, meaning: str, samples: Samples) -> None:
        self._describe(name, meaning, "counter")
        self._add(name, samples)

    def gauge(self, name: str, meaning: str, samples: Samples) -> None:
        self._describe(name, meaning, "gauge")
        self._add(name, samples)

    def histogram(self, name: str, meaning: str, histogram: Histogram) -> None:
        bounds = [*(str(float(bound)) for bound in histogram.bounds), "+Inf"]
        buckets = dict(zip(bounds, accumulate(histogram.counts), strict=True))
        self._describe(name, meaning, "histogram")
        self._add(f"{name}_bucket", by("le", buckets))
        self._add(f"{name}_count", buckets["+Inf"])
        self._add(f"{name}_sum", histogram.total)

    def _describe(self, name: str, meaning: str, kind: str) -> None:
        self._lines.append(f"# HELP {_PREFIX}{name} {meaning}\n# TYPE {_PREFIX}{name} {kind}\n")

    def _add(self, name: str, samples: Samples) -> None:
        for labels, figure in samples if isinstance(samples, Iterable) else [({}, samples)]:
            if figure is not None:
                number = floatToGoString(figure)  # type: ignore[no-untyped-call]
                self._lines.append(f"{_PREFIX}{name}{_braced(labels)} {number}\n")


def _braced(labels: Labels) -> str:
    pairs = [f'{name}="{_escaped(text)}"' for name, text in sorted(labels.items())]
    return "{" + ",".join(pairs) + "}" if pairs else ""


def _escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
