"""A grid with a run's settings applied."""

from typing import Any, TypeVar

from evengrid_grid.controllers import CONTROLLERS, controllers_of
from evengrid_grid.errors import GridError
from evengrid_grid.network import Network
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.grid import AnyGrid

SameGrid = TypeVar("SameGrid", bound=AnyGrid)


def with_settings(
    grid: SameGrid,
    *,
    law: str | None = None,
    frequency_band_hz: float | None = None,
    limit: float | None = None,
    central_delay_s: float | None = None,
    relay: bool = False,
    network: dict[str, Any] | None = None,
) -> SameGrid:
    """Return the grid with each given setting in place of the file's, checked as the file's would be."""

    def given(**values: Any) -> dict[str, Any]:
        return {key: value for key, value in values.items() if value is not None}

    if law in CONTROLLERS and law not in controllers_of(grid.format):
        raise GridError(_not_for_this_format(law, grid))
    if frequency_band_hz is not None and Network(grid).has_voltages:
        raise GridError(
            "a frequency band is for the paper's model; on a site, the laws aim at the nominal frequency"
        )
    fields = dict(grid) | given(frequency_band_hz=frequency_band_hz)
    fields["control"] = dict(grid.control) | given(law=law, limit=limit, central_delay_s=central_delay_s)
    fields["scenario"] = dict(grid.scenario) | {
        "network": dict(grid.scenario.network) | given(**network or {})
    }
    if relay and not grid.relay:
        fields["relay"] = {}
    return build_part(type(grid), fields)


def _not_for_this_format(law: str, grid: AnyGrid) -> str:
    usable = ", ".join(controllers_of(grid.format))
    if Network(grid).has_voltages:
        return f"the {law} controller runs on the paper's model only; on a site, choose from {usable}"
    return f"the {law} controller needs a site on AC physics (format 2, or --ac); here, choose from {usable}"
