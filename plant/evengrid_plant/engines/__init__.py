"""The physics: from injections and breaker states to flows, voltages and frequency."""

from evengrid_grid.network import Network
from evengrid_plant.engines.engine import Engine


def engine_for(network: Network) -> Engine:
    """The engine for a network. Each is imported on demand, since its library takes a while to load."""
    if network.has_voltages:
        from evengrid_plant.engines.ac.engine import AcEngine

        return AcEngine(network)
    from evengrid_plant.engines.swing.engine import SwingEngine

    return SwingEngine(network)
