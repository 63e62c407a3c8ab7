"""A grid with a run's settings applied."""

from typing import Any

from evengrid_grid.model.building import build_part
from evengrid_grid.model.grid import Grid


def with_settings(
    grid: Grid,
    *,
    law: str | None = None,
    frequency_band_hz: float | None = None,
    limit: float | None = None,
    central_delay_s: float | None = None,
    relay: bool = False,
    network: dict[str, Any] | None = None,
) -> Grid:
    """Each setting that is given replaces the file's, and is checked like it."""

    def given(**values: Any) -> dict[str, Any]:
        return {key: value for key, value in values.items() if value is not None}

    fields = dict(grid) | given(frequency_band_hz=frequency_band_hz)
    fields["control"] = dict(grid.control) | given(law=law, limit=limit, central_delay_s=central_delay_s)
    fields["scenario"] = dict(grid.scenario) | {
        "network": dict(grid.scenario.network) | given(**network or {})
    }
    if relay and not grid.relay:
        fields["relay"] = {}
    return build_part(Grid, fields)
