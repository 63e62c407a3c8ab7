"""Several controllers on one grid and scenario."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from evengrid.reports.scoring import Score, score_run
from evengrid.reports.series import site_series, time_series
from evengrid.reports.site_scoring import SiteScore, score_site_run
from evengrid.reports.site_steady import site_optima
from evengrid.reports.site_table import site_table_text
from evengrid.reports.table import table_text
from evengrid.runs.run import Run
from evengrid_grid.controllers import CONTROLLERS, controllers_of
from evengrid_grid.model.formats import AnyGrid
from evengrid_grid.model.site.site import SITE_FORMAT, Site

DEFAULT_CONTROLLERS = ("none", "central", "consensus", "exact")
"""On the paper's model."""


def site_controllers() -> list[str]:
    """All that run on sites, from the baselines to those that seek the optimum."""
    names = controllers_of(SITE_FORMAT)
    return sorted(names, key=lambda name: (name != "none", CONTROLLERS[name].seeks_optimum))


def default_controllers(grid: AnyGrid) -> Sequence[str]:
    return site_controllers() if isinstance(grid, Site) else DEFAULT_CONTROLLERS


@dataclass(frozen=True)
class Comparison:
    """Printing it gives the table."""

    grid: AnyGrid = field(repr=False)
    runs: dict[str, Run]
    """By controller. A law of your own is named module:Class."""

    @cached_property
    def scores(self) -> dict[str, Score]:
        """On a site, each is a `SiteScore`."""
        if isinstance(self.grid, Site):
            return {
                name: score_site_run(run, site_series(run), site_optima(run))
                for name, run in self.runs.items()
            }
        return {name: score_run(run, time_series(run)) for name, run in self.runs.items()}

    @property
    def longest(self) -> Run:
        return max(self.runs.values(), key=lambda run: run.frames[-1].plant.t_s)

    def as_json(self) -> dict[str, Any]:
        first = next(iter(self.runs.values()))
        return {
            "grid": self.grid.name,
            **first.clock.added_to({"duration_s": first.frames[-1].plant.t_s}),
            "clock": first.clock.as_json(),
            "seed": first.facts.seed,
            "controllers": {
                name: self.runs[name].clock.added_to(asdict(score)) for name, score in self.scores.items()
            },
        }

    def __str__(self) -> str:
        first = next(iter(self.runs.values()))
        heading = (
            f"{self.grid.name}: {first.clock.course(first.frames[-1].plant.t_s)}, seed {first.facts.seed}."
        )
        if isinstance(self.grid, Site):
            scores = {name: score for name, score in self.scores.items() if isinstance(score, SiteScore)}
            return f"{heading}\n\n{site_table_text(self.runs, scores)}"
        return f"{heading}\n\n{table_text(self.grid, self.runs, self.scores)}"
