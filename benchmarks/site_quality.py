"""How good a site's dispatch is, and whether that is near enough to another's."""

from typing import NamedTuple

from evengrid_grid.points import SitePoint
from evengrid_grid.schema.site import Site

LOADING_WITHIN = 0.005
VOLTAGE_WITHIN_PU = 0.001
COST_WITHIN = 0.01
OR_OF_RATED = 0.001


class Quality(NamedTuple):
    loading: float
    """The highest loading, and at least the site's limit. Under minimax, a line with no device counts above
    1."""
    excess_pu: float
    cost: float
    """The cost of an hour's moves and losses, for each kVA of the devices' sizes."""

    def keeps_limits_like(self, best: "Quality") -> bool:
        return (
            self.loading <= best.loading + LOADING_WITHIN
            and self.excess_pu <= best.excess_pu + VOLTAGE_WITHIN_PU
        )

    def is_as_good_as(self, best: "Quality") -> bool:
        return self.keeps_limits_like(best) and self.cost <= best.cost + max(
            COST_WITHIN * best.cost, OR_OF_RATED
        )

    def __str__(self) -> str:
        return f"loading {self.loading:.4f}, {self.excess_pu:.4f} pu outside, cost {self.cost:.4f}"


def quality_of(point: SitePoint) -> Quality:
    loadings = [line.loading for line in point.lines]
    return quality_from(
        point,
        loadings=loadings,
        voltages_pu=list(point.voltages_pu.values()),
        cost_per_h=point.cost_per_h,
        losses_kw=point.losses_kw,
    )


def quality_from(
    point: SitePoint, *, loadings: list[float], voltages_pu: list[float], cost_per_h: float, losses_kw: float
) -> Quality:
    """The quality of another power flow's figures. `point` says which lines are controllable."""
    site = point.grid
    limit = min(site.control.limit, 1.0)
    counted = [
        each
        for each, line in zip(loadings, point.lines, strict=True)
        if limit or line.controllable or each > 1
    ]
    buses = zip(voltages_pu, site.bands_pu, strict=True)
    return Quality(
        loading=max([limit, *counted]),
        excess_pu=max([0.0, *(max(each - band.high, band.low - each) for each, band in buses if each)]),
        cost=(cost_per_h + site.policy.loss_cost_per_kwh * losses_kw) / rated_kva(site),
    )


def rated_kva(site: Site) -> float:
    return sum(device.size_kva for device in site.devices) or 1.0
