"""What the benchmarks share: examples, medians with their spread, and work spread over the cores."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

from evengrid.configuring.settings import with_settings
from evengrid_grid.schema.grid import Grid
from evengrid_importers.sources import read_grid

Result = TypeVar("Result")
Seed = TypeVar("Seed")

BEFORE_KW = {"R11": 25.0, "R16": 13.0, "R17": 11.0}
STEPPED_KW = {"R11": 28.0, "R16": 19.0, "R17": 15.0}


def example(**settings: Any) -> Grid:
    grid = read_grid("cigre-microgrid")
    assert isinstance(grid, Grid)
    return with_settings(grid, **settings)


def spread(values: Sequence[float], unit: str = "") -> str:
    """The median, with the lowest and the highest."""
    return f"{statistics.median(values):.3g}{unit} ({min(values):.3g} to {max(values):.3g})"


def ratios(tops: Sequence[float], bottoms: Sequence[float]) -> str:
    """Of measurements that were taken in turns."""
    return spread([top / bottom for top, bottom in zip(tops, bottoms, strict=True)], " times")


def seconds(work: Callable[[], object]) -> float:
    began_s = time.perf_counter()
    work()
    return time.perf_counter() - began_s


def for_seeds(trial: Callable[[Seed], Result], seeds: Iterable[Seed]) -> list[Result]:
    with ProcessPoolExecutor() as pool:
        return list(pool.map(trial, seeds))
