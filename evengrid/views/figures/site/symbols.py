"""A symbol for each kind of device. Some fill like a gauge: with charge, or with the share not withheld."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from evengrid_grid.state import DeviceReading

Point = tuple[float, float]
OFF_COLOUR = "#AAAAAA"
# matplotlib scales a marker to its furthest vertex. This one draws nothing, and keeps all to one scale.
_EXTENT = Path([(1.0, 1.0)], [Path.MOVETO])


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
class KindLook:
    name: str
    colour: str
    outline: Path
    filling: Callable[[float], Path] | None = None
    filled_by: str = ""


KINDS = {
    "grid": KindLook(
        name="mains",
        colour="#444444",
        outline=_joined(
            _box(left=-0.8, right=0.8, half_height=0.8),
            _polygon((0.0, 0.8), (-0.8, 0.0), (0.0, -0.8), (0.8, 0.0)),
            _stroke((-0.8, -0.8), (0.8, 0.8)),
            _stroke((-0.8, 0.8), (0.8, -0.8)),
        ),
    ),
    "pv": KindLook(
        name="PV", colour="#D99000", outline=_sun(), filling=_slice_of_sun, filled_by="not curtailed"
    ),
    "battery": KindLook(
        name="battery",
        colour="#117733",
        outline=_joined(
            _box(left=-0.95, right=0.75, half_height=0.5), _box(left=0.75, right=0.95, half_height=0.2)
        ),
        filling=_charge,
        filled_by="its charge",
    ),
    "generator": KindLook(
        name="generator", colour="#882255", outline=_joined(Path.circle(radius=0.85), _wave())
    ),
    "load": KindLook(
        name="flexible load",
        colour="#2166AC",
        outline=_arrow_head(1.0),
        filling=_arrow_head,
        filled_by="not dimmed",
    ),
}
TRANSFORMER = _joined(Path.circle((-0.38, 0.0), 0.62), Path.circle((0.38, 0.0), 0.62))


def filled_share(reading: DeviceReading, *, is_on: bool) -> float:
    if reading.soc is not None:
        return reading.soc
    if not is_on:
        return 0.0
    return max(1 - reading.withheld_kw / abs(reading.wish_kw), 0.0) if reading.wish_kw else 1.0


def symbol(kind: str, places: list[Point], *, share: float, is_on: bool, size_pt: float) -> list[Line2D]:
    """Its layers, the lowest first."""
    look = KINDS[kind]
    colour = look.colour if is_on else OFF_COLOUR
    xs = [x for x, _ in places]
    ys = [y for _, y in places]
    shared: dict[str, Any] = {"markersize": size_pt, "linestyle": "none", "zorder": 4}
    layers = [Line2D(xs, ys, marker=look.outline, mfc="none", mec=colour, mew=size_pt / 16, **shared)]
    if look.filling and share > 0:
        layers.insert(0, Line2D(xs, ys, marker=look.filling(share), mfc=colour, mew=0, **shared))
    return layers


def symbol_key(kind: str) -> tuple[tuple[Artist, ...], str]:
    look = KINDS[kind]
    layers = symbol(kind, [], share=0.7, is_on=True, size_pt=12)
    return tuple(layers), look.name + (f" (filled: {look.filled_by})" if look.filled_by else "")
