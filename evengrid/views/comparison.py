"""Several controllers on one grid and scenario."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from evengrid.runs.run import Run
from evengrid.views.cautions import unknown_texts
from evengrid.views.scoring import Score, score_run
from evengrid.views.series import site_series, time_series
from evengrid.views.site_scoring import SiteScore, score_site_run
from evengrid.views.site_steady import site_optima
from evengrid.views.site_table import site_table_text
from evengrid.views.table import table_text
from evengrid_grid.controllers import CONTROLLERS, controllers_of
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.site import SITE_FORMAT, Site
from evengrid_grid.unknowns import unknowns_of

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
            **unknowns_of(self.grid).as_json(),
            "controllers": {
                name: self.runs[name].clock.added_to(asdict(score)) for name, score in self.scores.items()
            },
        }

    def __str__(self) -> str:
        first = next(iter(self.runs.values()))
        if isinstance(self.grid, Site):
            scores = {name: score for name, score in self.scores.items() if isinstance(score, SiteScore)}
            table = site_table_text(self.runs, scores)
        else:
            table = table_text(self.grid, self.runs, self.scores)
        unknowns = [f"{text}." for text in unknown_texts(unknowns_of(self.grid))]
        course = f"Each run: {first.clock.course(first.frames[-1].plant.t_s)}, seed {first.facts.seed}."
        return "\n".join([self._lead(), *unknowns, course, "", table])

    def _lead(self) -> str:
        peaks = {name: peak for name, run in self.runs.items() if (peak := run.highest)}
        if not peaks:
            return f"{self.grid.name}: no line ever carried anything."
        name = max(peaks, key=lambda name: round(peaks[name].loading, 4))
        peak = peaks[name]
        longest = self.runs[name].longest_overload
        alarm = "" if not longest else " (OVERLOADED, in a spike)" if longest.is_spike else " (OVERLOADED)"
        where = f"on {peak.line}{alarm} at {self.runs[name].clock.moment(peak.t_s)}, under {name}"
        return f"{self.grid.name}: the highest loading was {peak.loading:.4f} {where}."
