"""The metrics of one scrape, as a collector for prometheus_client to write."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import TypeAlias

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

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


class Exposition(Collector):
    """Names are given without their prefix."""

    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = list(families)

    def collect(self) -> Iterable[Metric]:
        return self._families

    def counter(self, name: str, meaning: str, samples: Samples) -> None:
        self._add(CounterMetricFamily(_PREFIX + name, meaning), name, samples)

    def gauge(self, name: str, meaning: str, samples: Samples) -> None:
        self._add(GaugeMetricFamily(_PREFIX + name, meaning), name, samples)

    def histogram(self, name: str, meaning: str, histogram: Histogram) -> None:
        bounds = [*(str(float(bound)) for bound in histogram.bounds), "+Inf"]
        buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
        self._families.append(
            HistogramMetricFamily(_PREFIX + name, meaning, buckets, histogram.total)
        )

    def _add(self, family: Metric, name: str, samples: Samples) -> None:
        self._families.append(family)
        for labels, figure in samples if isinstance(samples, Iterable) else [({}, samples)]:
            if figure is not None:
                family.add_sample(_PREFIX + name, labels, float(figure))
