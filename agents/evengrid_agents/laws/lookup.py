"""Control laws by name."""

import importlib

from evengrid_agents.laws.law import Law
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.errors import EvengridError, suggestion


def find_law(name: str) -> type[Law]:
    """A built-in law, or a user's own as module:Class. Only flags and the API name one; no file can."""
    path = CONTROLLERS[name].law if name in CONTROLLERS else name
    module, _, attribute = path.partition(":")
    if not (module and attribute):
        choices = f"; choose from {', '.join(CONTROLLERS)}, or give your own as module:Class"
        raise EvengridError(f"unknown controller {name!r}{suggestion(name, CONTROLLERS) or choices}")
    try:
        law = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, TypeError) as error:
        raise EvengridError(f"cannot load the controller {name!r}: {error}") from None
    if not (isinstance(law, type) and issubclass(law, Law)):
        raise EvengridError(f"the controller {name!r} is not a subclass of evengrid.Law")
    return law
