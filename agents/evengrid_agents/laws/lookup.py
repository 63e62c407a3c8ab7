"""Control laws by name."""

import importlib

from evengrid_agents.laws.consensus import ConsensusLaw
from evengrid_agents.laws.exact.law import ExactLaw
from evengrid_agents.laws.law import Law
from evengrid_agents.laws.secondary import SecondaryLaw
from evengrid_grid.errors import EvengridError, suggestion

# Under "central" the control room moves the set-points, and the agents only estimate.
LAWS: dict[str, type[Law]] = {
    "consensus": ConsensusLaw,
    "exact": ExactLaw,
    "secondary": SecondaryLaw,
    "central": Law,
    "none": Law,
}


def find_law(name: str) -> type[Law]:
    """A built-in law, or a user's own as module:Class. Only flags and the API name one; no file can."""
    if name in LAWS:
        return LAWS[name]
    module, _, attribute = name.partition(":")
    if not (module and attribute):
        hint = suggestion(name, LAWS) or f"; choose from {', '.join(LAWS)}, or give your own as module:Class"
        raise EvengridError(f"unknown controller {name!r}{hint}")
    try:
        law = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, TypeError) as error:
        raise EvengridError(f"cannot load the controller {name!r}: {error}") from None
    if not (isinstance(law, type) and issubclass(law, Law)):
        raise EvengridError(f"the controller {name!r} is not a subclass of evengrid.Law")
    return law
