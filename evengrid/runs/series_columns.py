"""A frame as a row of series.csv, and back."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from evengrid.runs.run import Frame
from evengrid.runs.site_columns import SiteColumns
from evengrid_grid.errors import GridError
from evengrid_grid.points import loadings_of, worst_loading
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.site import Site
from evengrid_grid.state import State

# Column prefix -> the snapshot's field.
_OF_LINES = {"flow_kw": "flows_kw", "closed": "closed", "controllable": "controllable"}
_OF_BUSES = {"load_kw": "loads_kw", "frequency_hz": "frequencies_hz", "energised": "energised"}
_OF_SUPPLIERS = {
    "setpoint_kw": "setpoints_kw",
    "output_kw": "outputs_kw",
    "min_kw": "min_kw",
    "max_kw": "max_kw",
    "supplying": "supplying",
}
_FLAGS = ("closed", "controllable", "energised", "supplying")


class _Column(NamedTuple):
    heading: str
    field: str
    position: int
    """Of its line or bus, in the field's list."""


class SeriesColumns:
    def __init__(self, grid: AnyGrid) -> None:
        self._grid = grid
        # No id holds a /.
        lines = {f"{line.from_bus}/{line.to_bus}": k for k, line in enumerate(grid.lines)}
        buses = {bus.id: i for i, bus in enumerate(grid.buses)}
        suppliers = {
            bus: i for (bus, i), supplied in zip(buses.items(), grid.supplied, strict=True) if supplied
        }
        self._columns = [
            *_columns(fields=_OF_LINES, positions=lines),
            *_columns(fields=_OF_SUPPLIERS, positions=suppliers),
            *_columns(fields=_OF_BUSES | {"estimate": "estimates"}, positions=buses),
        ]
        headings = [column.heading for column in self._columns]
        self._site = SiteColumns(grid) if isinstance(grid, Site) else None
        headings += self._site.headings if self._site else []
        summaries = [
            "worst_loading",
            "worst_uncontrollable_loading",
            *(["max_loading"] if self._site else []),
        ]
        self.headings = ["t_s", *summaries, *headings]
        self.needed_headings = ["t_s", *headings]
        """Those that are read back."""

    def row_of(self, frame: Frame) -> list[str]:
        plant = frame.plant
        fields = msgspec.structs.asdict(plant) | {"estimates": frame.estimates}
        values: list[float | None] = [
            plant.t_s,
            worst_loading(self._grid, plant),
            worst_loading(self._grid, plant, controllable=False),
        ]
        if plant.ac:
            values.append(max(loadings_of(self._grid, plant), default=0.0) if any(plant.energised) else None)
        values += [fields[column.field][column.position] for column in self._columns]
        if self._site and plant.ac:
            values += self._site.values_of(plant.ac)
        return ["" if value is None else f"{value:.10g}" for value in values]

    def frame_of(self, row: dict[str, str], *, path: Path, line: int) -> Frame:
        """`path` and `line` place a fault."""

        def number(heading: str) -> float:
            try:
                value = float(row[heading])
                if math.isfinite(value):
                    return value
            except ValueError:
                pass
            cause = f"must be a finite number, not {row[heading]!r}"
            raise GridError(cause, (heading,), file=str(path), line=line)

        grid = self._grid
        fields = {field: _blank(field, len(grid.lines)) for field in _OF_LINES.values()}
        fields |= {field: _blank(field, len(grid.buses)) for field in (_OF_BUSES | _OF_SUPPLIERS).values()}
        estimates: list[float | None] = [None] * len(grid.buses)
        for heading, field, position in self._columns:
            if field in _FLAGS:
                fields[field][position] = bool(number(heading))
            elif field != "estimates":
                fields[field][position] = number(heading)
            elif row[heading]:
                estimates[position] = number(heading)
        ac = self._site.snapshot_of(row, number) if self._site else msgspec.UNSET
        return Frame(plant=State(t_s=number("t_s"), ac=ac, **fields), estimates=estimates)


def _columns(*, fields: dict[str, str], positions: dict[str, int]) -> list[_Column]:
    return [
        _Column(heading=f"{prefix}/{name}", field=field, position=position)
        for prefix, field in fields.items()
        for name, position in positions.items()
    ]


def _blank(field: str, count: int) -> list[Any]:
    return [False if field in _FLAGS else 0.0] * count
