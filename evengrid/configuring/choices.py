"""A controller as a user names it: a built-in one, or a law of their own as a class or as module:Class."""

import sys
from pathlib import Path
from typing import NamedTuple

from evengrid.configuring.settings import with_settings
from evengrid_agents.laws.law import Law, find_law
from evengrid_grid.controllers import CONTROLLERS, DEFAULT_CONTROLLER
from evengrid_grid.errors import EvengridError
from evengrid_grid.network import Network
from evengrid_grid.schema.grid import AnyGrid


class ControllerChoice(NamedTuple):
    name: str
    own_law: type[Law] | None

    def applied(self, grid: AnyGrid) -> AnyGrid:
        """The grid under this controller."""
        return with_settings(grid, law=stand_in_for_own_law(grid) if self.own_law else self.name)


def stand_in_for_own_law(grid: AnyGrid) -> str:
    """The built-in law whose timing and gains a user's own gets. Both of these have the same."""
    return "none" if Network(grid).is_unbalanced else DEFAULT_CONTROLLER


def choose(controller: object) -> ControllerChoice:
    if isinstance(controller, str):
        return ControllerChoice(controller, None if controller in CONTROLLERS else find_law(controller))
    if isinstance(controller, type) and issubclass(controller, Law):
        return ControllerChoice(f"{_module_name(controller)}:{controller.__name__}", controller)
    raise EvengridError(
        f"a controller is one of {', '.join(CONTROLLERS)} or a subclass of evengrid.Law "
        f"(the class, not an instance), not {controller!r}"
    )


def _module_name(law: type[Law]) -> str:
    """The law's module by the name that --controller would need, to repeat the run."""
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    return Path(script).stem if script and law.__module__ == "__main__" else law.__module__
