"""Several controllers on one grid and scenario."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from evengrid.reports.scoring import Score, score_run
from evengrid.reports.table import table_text
from evengrid.runs.run import Run
from evengrid_grid.model.formats import AnyGrid

DEFAULT_CONTROLLERS = ("none", "central", "consensus", "exact")


@dataclass(frozen=True)
class Comparison:
    """Printing it gives the table."""

    grid: AnyGrid = field(repr=False)
    runs: dict[str, Run]
    """By controller. A law of your own is named module:Class."""

    @cached_property
    def scores(self) -> dict[str, Score]:
        return {name: score_run(run) for name, run in self.runs.items()}

    def as_json(self) -> dict[str, Any]:
        first = next(iter(self.runs.values()))
        return {
            "grid": self.grid.name,
            "duration_s": first.frames[-1].plant.t_s,
            "seed": first.facts.seed,
            "controllers": {name: asdict(score) for name, score in self.scores.items()},
        }

    def __str__(self) -> str:
        first = next(iter(self.runs.values()))
        heading = f"{self.grid.name}: {first.frames[-1].plant.t_s:g} s, seed {first.facts.seed}."
        return f"{heading}\n\n{table_text(self.grid, self.scores)}"
