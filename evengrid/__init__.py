"""Keeps the lines of a radial microgrid out of overload, with no central controller.

The names in `__all__` are the public API; every submodule is internal. Each name is imported on first
use, because every agent process imports this package and must load neither numpy nor pydantic.
"""

# Not from `typing`: a Ctrl-C while that loads would come before the command line can catch it.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from evengrid.api import compare, fallback, plot, run_live, simulate, solve, study
    from evengrid.configuring.settings import with_settings
    from evengrid.runs.recording import read_run, write_run
    from evengrid.runs.run import Run
    from evengrid.solving.fallback import Fallback
    from evengrid.solving.optimum import SiteSolution
    from evengrid.views.comparison import Comparison
    from evengrid.views.scoring import Score, SiteScore
    from evengrid.views.series import SiteSeries, TimeSeries, time_series
    from evengrid.views.study.result import Study, Variants
    from evengrid_agents.laws.law import Decision, Law, LocalView
    from evengrid_grid.errors import EvengridError, GridError
    from evengrid_grid.files.grid_file import write_grid
    from evengrid_grid.minimax.flow_network import FlowSolution, solve_flow_network
    from evengrid_grid.minimax.solution import Solution
    from evengrid_grid.notes import AssumptionWarning
    from evengrid_grid.points import SitePoint
    from evengrid_grid.schema.building import build_grid
    from evengrid_grid.schema.grid import Grid
    from evengrid_grid.schema.parts import Bus, Control, Line, Relay, Supplier
    from evengrid_grid.schema.scenario import Event, Network, Profile, Scenario
    from evengrid_grid.schema.site import Site
    from evengrid_grid.state import DeviceReading, DeviceSetPoint
    from evengrid_importers import from_pandapower
    from evengrid_importers.sources import read_grid

    __version__: str

_NAMES_IN = {
    "evengrid.api": ("compare", "fallback", "plot", "run_live", "simulate", "solve", "study"),
    "evengrid.views.study.result": ("Study", "Variants"),
    "evengrid.configuring.settings": ("with_settings",),
    "evengrid_grid.minimax.flow_network": ("FlowSolution", "solve_flow_network"),
    "evengrid.views.comparison": ("Comparison",),
    "evengrid.views.scoring": ("Score", "SiteScore"),
    "evengrid.views.series": ("SiteSeries", "TimeSeries", "time_series"),
    "evengrid.runs.recording": ("read_run", "write_run"),
    "evengrid.solving.fallback": ("Fallback",),
    "evengrid_grid.points": ("SitePoint",),
    "evengrid.solving.optimum": ("SiteSolution",),
    "evengrid_grid.state": ("DeviceReading", "DeviceSetPoint"),
    "evengrid_grid.schema.site": ("Site",),
    "evengrid.runs.run": ("Run",),
    "evengrid_agents.laws.law": ("Decision", "Law", "LocalView"),
    "evengrid_grid.schema.building": ("build_grid",),
    "evengrid_grid.errors": ("EvengridError", "GridError"),
    "evengrid_importers": ("from_pandapower",),
    "evengrid_grid.schema.grid": ("Grid",),
    "evengrid_grid.schema.parts": ("Bus", "Control", "Line", "Relay", "Supplier"),
    "evengrid_grid.notes": ("AssumptionWarning",),
    "evengrid_importers.sources": ("read_grid",),
    "evengrid_grid.schema.scenario": ("Event", "Network", "Profile", "Scenario"),
    "evengrid_grid.minimax.solution": ("Solution",),
    "evengrid_grid.files.grid_file": ("write_grid",),
}

# Spelt out, since type checkers read nothing but a literal list.
__all__ = [
    "AssumptionWarning",
    "Bus", "Comparison", "Control", "Decision", "DeviceReading", "DeviceSetPoint", "EvengridError", "Event",
    "Fallback", "FlowSolution", "Grid", "GridError", "Law", "Line", "LocalView", "Network", "Profile",
    "Relay", "Run", "Scenario", "Score", "Site", "SitePoint", "SiteScore", "SiteSeries", "SiteSolution",
    "Solution", "Study", "Supplier", "TimeSeries", "Variants", "build_grid", "compare", "fallback",
    "from_pandapower", "plot", "read_grid", "read_run", "run_live", "simulate", "solve", "solve_flow_network",
    "study", "time_series", "with_settings", "write_grid", "write_run",
]  # fmt: skip

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name):
        import importlib

        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("evengrid")
        for module, names in _NAMES_IN.items():
            if name in names:
                value = globals()[name] = getattr(importlib.import_module(module), name)
                return value
        raise AttributeError(f"module 'evengrid' has no attribute {name!r}")

    def __dir__():
        return [*__all__, "__version__"]
