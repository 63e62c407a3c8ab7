"""From a controller, by name or as a class, to a run under it."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from evengrid.configuring.settings import with_settings
from evengrid.simulation.simulating import new_run, simulate_run
from evengrid.views.comparison import Comparison
from evengrid_agents.laws.law import Law
from evengrid_agents.laws.lookup import find_law
from evengrid_grid.controllers import CONTROLLERS, DEFAULT_CONTROLLER
from evengrid_grid.errors import EvengridError
from evengrid_grid.schema.formats import AnyGrid


class Choice(NamedTuple):
    name: str
    own_law: type[Law] | None

    def applied(self, grid: AnyGrid) -> AnyGrid:
        """A user's own law gets the consensus law's timing and gains."""
        return with_settings(grid, law=DEFAULT_CONTROLLER if self.own_law else self.name)


def choose(controller: object) -> Choice:
    if isinstance(controller, str):
        return Choice(controller, None if controller in CONTROLLERS else find_law(controller))
    if isinstance(controller, type) and issubclass(controller, Law):
        return Choice(f"{_module_name(controller)}:{controller.__name__}", controller)
    raise EvengridError(
        f"a controller is one of {', '.join(CONTROLLERS)} or a subclass of evengrid.Law "
        f"(the class, not an instance), not {controller!r}"
    )


def _module_name(law: type[Law]) -> str:
    """As --controller would have to spell it, to repeat the run."""
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    return Path(script).stem if script and law.__module__ == "__main__" else law.__module__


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
    """Every name is checked before the first simulation starts."""
    choices: dict[str, Choice] = {}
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
