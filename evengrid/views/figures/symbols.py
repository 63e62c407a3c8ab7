"""The symbols of a one-line diagram: a marker for each type of bus, and a symbol for each device role."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from evengrid.views.figures.style import ALARM, INK
from evengrid_grid.state import DeviceReading, Role

Point = tuple[float, float]
_OFF_COLOUR = "#AAAAAA"
_GREEN = "#117733"
_BLUE = "#2166AC"
# matplotlib scales a marker to its furthest vertex. This one draws nothing, and keeps all to one scale.
_EXTENT = Path([(1.0, 1.0)], [Path.MOVETO])


def _marker(shape: str, face: str, edge: str, *, size_pt: float = 9, edge_pt: float = 1.3) -> dict[str, Any]:
    return {"marker": shape, "mfc": face, "mec": edge, "markersize": size_pt, "mew": edge_pt, "ls": "none"}


BUS_MARKERS = {
    "bus": _marker("o", INK, INK, size_pt=4.5, edge_pt=1.0),
    "supplier": _marker("^", _GREEN, _GREEN),
    # A supplier's triangle on top of a load's.
    "supplier with a load": _marker("D", _GREEN, "none") | {"fillstyle": "top", "markerfacecoloralt": _BLUE},
    "load": _marker("v", _BLUE, _BLUE),
    "fixed generation": _marker("^", "white", _GREEN),
    "voltage outside its band": _marker("D", ALARM, "white", size_pt=10, edge_pt=0.7),
    "dark bus": _marker("X", INK, "white", size_pt=10, edge_pt=1.0),
}
"""The keywords of `Axes.plot` for each type of bus, by its name in the legend."""


def _joined(*parts: Path) -> Path:
    return Path.make_compound_path(*parts, _EXTENT)


def _stroke(*points: Point) -> Path:
    return Path(points)


def _polygon(*points: Point) -> Path:
    return Path([*points, points[0]], closed=True)


def _box(*, left: float, right: float, half_height: float) -> Path:
    return _polygon((left, -half_height), (right, -half_height), (right, half_height), (left, half_height))


def _sun() -> Path:
    directions = np.exp(2j * np.pi * np.arange(8) / 8)
    rays = [_stroke((0.75 * each.real, 0.75 * each.imag), (each.real, each.imag)) for each in directions]
    return _joined(Path.circle(radius=0.58), *rays)


def _wave() -> Path:
    along = np.linspace(-0.5, 0.5, 17)
    return Path(np.column_stack((along, -0.28 * np.sin(2 * np.pi * along))))


def _slice_of_sun(share: float) -> Path:
    disc = Path.unit_circle() if share >= 1 else Path.wedge(90 - 360 * share, 90)
    return _joined(disc.transformed(Affine2D().scale(0.58)))


def _charge(share: float) -> Path:
    return _joined(_box(left=-0.95, right=-0.95 + 1.7 * share, half_height=0.5))


def _arrow_head(share: float) -> Path:
    scale = share**0.5  # the eye reads the area
    top = -0.85 + 1.6 * scale
    return _joined(_polygon((0.0, -0.85), (0.85 * scale, top), (-0.85 * scale, top)))


@dataclass(frozen=True, kw_only=True)
class RoleStyle:
    name: str
    colour: str
    outline: Path
    filling: Callable[[float], Path] | None = None
    """Gives the filled part of the symbol for a share from 0 to 1: of its charge, or of its wished power."""
    withheld_as: str = ""
    """The word for power that a device of this role is denied, if it can be."""

    @property
    def legend_text(self) -> str:
        filled = f"not {self.withheld_as}" if self.withheld_as else "its charge"
        return f"{self.name} (filled: {filled})" if self.filling else self.name


ROLE_STYLES: dict[Role, RoleStyle] = {
    "grid": RoleStyle(
        name="mains",
        colour="#444444",
        outline=_joined(
            _box(left=-0.8, right=0.8, half_height=0.8),
            _polygon((0.0, 0.8), (-0.8, 0.0), (0.0, -0.8), (0.8, 0.0)),
            _stroke((-0.8, -0.8), (0.8, 0.8)),
            _stroke((-0.8, 0.8), (0.8, -0.8)),
        ),
    ),
    "pv": RoleStyle(
        name="PV", colour="#D99000", outline=_sun(), filling=_slice_of_sun, withheld_as="curtailed"
    ),
    "battery": RoleStyle(
        name="battery",
        colour=_GREEN,
        outline=_joined(
            _box(left=-0.95, right=0.75, half_height=0.5), _box(left=0.75, right=0.95, half_height=0.2)
        ),
        filling=_charge,
    ),
    "generator": RoleStyle(
        name="generator", colour="#882255", outline=_joined(Path.circle(radius=0.85), _wave())
    ),
    "load": RoleStyle(
        name="flexible load",
        colour=_BLUE,
        outline=_arrow_head(1.0),
        filling=_arrow_head,
        withheld_as="dimmed",
    ),
}
TRANSFORMER = _joined(Path.circle((-0.38, 0.0), 0.62), Path.circle((0.38, 0.0), 0.62))


class DeviceSymbol(NamedTuple):
    role: Role
    filled: float
    """The share that is filled: the device's state of charge, or else the part of its wish that it gets."""
    is_on: bool

    @classmethod
    def of(cls, reading: DeviceReading, *, is_energised: bool) -> "DeviceSymbol":
        is_on = reading.online and is_energised
        granted = max(1 - reading.withheld_kw / abs(reading.wish_kw), 0.0) if reading.wish_kw else 1.0
        filled = granted * is_on if reading.soc is None else reading.soc
        return cls(reading.role, filled=round(filled, 2), is_on=is_on)

    def layers(self, points: list[Point], *, size_pt: float) -> list[Line2D]:
        """The artists that draw the symbol at each of the points: its filling, if any, then its outline."""
        style = ROLE_STYLES[self.role]
        colour = style.colour if self.is_on else _OFF_COLOUR
        xs = [x for x, _ in points]
        ys = [y for _, y in points]
        shared: dict[str, Any] = {"markersize": size_pt, "linestyle": "none", "zorder": 4}
        layers = [Line2D(xs, ys, marker=style.outline, mfc="none", mec=colour, mew=size_pt / 16, **shared)]
        if style.filling and self.filled > 0:
            layers.insert(0, Line2D(xs, ys, marker=style.filling(self.filled), mfc=colour, mew=0, **shared))
        return layers
