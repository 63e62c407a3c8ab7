"""Several controllers on one grid and scenario: choosing them, running them, and the result."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from evengrid.configuring.choices import ControllerChoice, choose
from evengrid.runs.run import Run
from evengrid.simulation.simulating import new_run, simulate_run
from evengrid.views.scoring import Score, score_run
from evengrid.views.text.comparison import comparison_text
from evengrid_agents.laws.law import Law
from evengrid_grid.controllers import CONTROLLERS, controllers_of
from evengrid_grid.errors import EvengridError
from evengrid_grid.measures import added_measures
from evengrid_grid.network import Network
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.site import SITE_FORMAT

DEFAULT_CONTROLLERS = ("none", "central", "consensus", "exact")
"""The controllers that are compared on the paper's model unless others are named."""


def site_controllers(*, is_unbalanced: bool = False) -> list[str]:
    """The controllers that run on sites, from the baselines to those that seek the optimum."""
    names = controllers_of(SITE_FORMAT, is_unbalanced=is_unbalanced)
    return sorted(names, key=lambda name: (name != "none", CONTROLLERS[name].seeks_optimum))


def default_controllers(grid: AnyGrid) -> Sequence[str]:
    network = Network(grid)
    return (
        site_controllers(is_unbalanced=network.is_unbalanced) if network.has_voltages else DEFAULT_CONTROLLERS
    )


@dataclass(frozen=True)
class Comparison:
    """The runs of one grid under several controllers. Printing it gives the table."""

    grid: AnyGrid = field(repr=False)
    runs: dict[str, Run]
    """The run of each controller. A law of your own is named module:Class."""

    @cached_property
    def scores(self) -> dict[str, Score]:
        """The score of each controller; on a site, a `SiteScore`."""
        return {name: score_run(run) for name, run in self.runs.items()}

    @property
    def longest(self) -> Run:
        return max(self.runs.values(), key=lambda run: run.end_s)

    def as_json(self) -> dict[str, Any]:
        first = next(iter(self.runs.values()))
        return {
            "grid": self.grid.name,
            **first.clock.added_to({"duration_s": first.end_s}),
            "clock": first.clock.as_json(),
            "seed": first.facts.seed,
            **first.network.unknowns.as_json(),
            "controllers": {name: self._score_json(name) for name in self.runs},
        }

    def _score_json(self, name: str) -> Any:
        run = self.runs[name]
        final = {
            f"final_{measure.key}": value for measure, value in added_measures(run.assessments[-1]).items()
        }
        return run.clock.added_to(asdict(self.scores[name])) | final

    def __str__(self) -> str:
        return comparison_text(self.runs, self.scores)


def compare_controllers(
    grid: AnyGrid,
    controllers: Iterable[str | type[Law]],
    *,
    duration_s: float | None,
    seed: int,
    sample_s: float | None,
    play_scenario: bool = True,
    on_progress: Callable[[str, float], None] | None = None,
) -> Comparison:
    """Simulate the grid under each controller. Every name is checked before the first simulation starts."""
    choices: dict[str, ControllerChoice] = {}
    for choice in map(choose, controllers):
        if choices.setdefault(choice.name, choice) != choice:
            raise EvengridError(f"two different laws are named {choice.name}; give each class its own name")
    if not choices:
        raise EvengridError(
            f"name at least one controller: {', '.join(CONTROLLERS)}, or your own as module:Class"
        )
    grids = {name: choice.applied(grid) for name, choice in choices.items()}
    runs = {}
    for name, choice in choices.items():
        run = new_run(
            grids[name],
            controller=name,
            duration_s=duration_s,
            seed=seed,
            sample_s=sample_s,
            play_scenario=play_scenario,
        )
        runs[name] = simulate_run(run, choice.own_law, on_progress=on_progress)
    return Comparison(grid, runs)
