"""How a site stands against the optimum that `solve` finds for the same instant."""

from typing import Literal

from evengrid.solving.optimum import SiteSolution
from evengrid.views.labels import NOTABLE_KW
from evengrid_grid.limits import excess_pu
from evengrid_grid.points import SitePoint

Shortfall = Literal["dark buses", "overload", "voltage", "mains limit", "frequency", "loading", "cost"]

# Differences up to these are a controller's dead band, and no shortfall.
ALIKE_LOADING = 0.005
ALIKE_PU = 0.001
ALIKE_HZ = 0.05
ALIKE_COST = 0.01
"""Costs are alike within this share of the optimum's cost."""
ALIKE_POWER = 0.001
"""Powers are alike within this share of the sum of the devices' sizes."""
ALIKE_MOVE = 0.02
"""A device's power is like the optimum's within this share of the device's size."""


def shortfalls_of(point: SitePoint, best: SiteSolution) -> list[Shortfall]:
    """Every respect in which the point is worse than the optimum, the gravest first."""
    sized = [part for part in point.grid.devices if part.role != "grid"]
    alike_kw = ALIKE_POWER * sum([part.size_kva for part in sized])
    alike_per_h = ALIKE_POWER * sum([part.size_kva * part.cost_per_kwh for part in sized])
    overloads = _is_further(_overload(point), _overload(best), alike=ALIKE_LOADING)
    is_worse: dict[Shortfall, bool] = {
        "dark buses": not set(point.dark) <= set(best.dark),
        "overload": overloads,
        "voltage": _is_further(_outside_pu(point), _outside_pu(best), alike=ALIKE_PU),
        "mains limit": _is_further(
            point.assessment.extremes.mains_excess_kw,
            best.assessment.extremes.mains_excess_kw,
            alike=alike_kw,
        ),
        "frequency": abs(point.frequency_offset_hz) > abs(best.frequency_offset_hz) + ALIKE_HZ,
        "loading": not overloads and best.gap_of(point.worst_loading) > ALIKE_LOADING,
        "cost": point.cost_per_h > (1 + ALIKE_COST) * best.cost_per_h + alike_per_h,
    }
    return [name for name, worse in is_worse.items() if worse]


def refutes(point: SitePoint, best: SiteSolution) -> bool:
    """Whether a site within its limits proves that a solution outside them is only a local optimum."""
    return bool(best.violations) and not point.violations


def moves_alike(point: SitePoint, best: SiteSolution) -> bool:
    """Whether every device does what the optimum has it do. Another dispatch may be just as good."""
    for part in point.grid.devices:
        now = point.devices[part.id]
        planned = best.devices[part.id]
        apart_kva = max(abs(now.p_kw - planned.p_kw), abs(now.q_kvar - planned.q_kvar))
        # A load without a rating, whose demand comes from a profile, has no size in its file.
        size_kva = max(part.size_kva, abs(now.wish_kw))
        if part.role != "grid" and apart_kva > max(ALIKE_MOVE * size_kva, NOTABLE_KW):
            return False
    return True


def _is_further(excess: float, least: float, *, alike: float) -> bool:
    """Whether a limit is exceeded by more than the optimum's `least`. If that is 0, any excess is."""
    return excess > (least + alike if least else 0.0)


def _overload(point: SitePoint) -> float:
    """The sum of all lines' overloads, so that one line that nothing can relieve does not hide another."""
    found = point.assessment
    return sum([found.loadings[line] - 1 for line in found.overloaded], 0.0)


def _outside_pu(point: SitePoint) -> float:
    found = point.assessment
    return float(sum(map(excess_pu, found.state.voltages_pu, found.network.bands_pu)))
