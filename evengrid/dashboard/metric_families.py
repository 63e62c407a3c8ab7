"""Prometheus series under the dashboard's prefix, each labelled with its grid."""

from collections.abc import Iterable, Mapping
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

Values = Mapping[Any, float | None] | float | None
"""One value, or one for each tuple of label values. None is left out."""


class Families:
    def __init__(self, grid_name: str) -> None:
        self._grid_name = grid_name

    def __call__(self, name: str, text: str, values: Values, labels: Iterable[str] = ()) -> Metric:
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"evengrid_{name}", text, labels=["grid", *labels])
        for names, value in values.items() if isinstance(values, Mapping) else [((), values)]:
            if value is not None:
                family.add_metric([self._grid_name, *names], float(value))
        return family
