"""The colours of a study's figures. Within a limit they are blue, and beyond it red, with a jump between."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, Normalize, to_hex

from evengrid_grid.limits import OVERLOAD, VOLTAGE_ROUNDING_PU

DARK = "#111111"
"""Of whatever is above a scale, which is how dark buses are drawn."""
_BEYOND_ALL = 1e300


class HeatScale(NamedTuple):
    colours: Colormap
    norm: Normalize
    ticks: dict[float, str]

    def hex(self, value: float) -> str:
        return to_hex(self.colours(self.norm(value)))

    @property
    def keywords(self) -> dict[str, Any]:
        return {"cmap": self.colours, "norm": self.norm}


def _two_sided(within: list[float], beyond: list[float], ticks: dict[float, str]) -> HeatScale:
    """The last of `within` is the limit."""
    blues = colormaps["Blues"](np.linspace(0.08, 0.62, len(within) - 1))
    reds = colormaps["YlOrRd"](np.linspace(0.5, 1.0, len(beyond) + 1))
    colours = ListedColormap(np.vstack([blues, reds])).with_extremes(under=blues[0], over=DARK, bad="white")
    return HeatScale(colours, BoundaryNorm([*within, *beyond, _BEYOND_ALL], colours.N), ticks)


LOADING = _two_sided(
    [0.0, 0.2, 0.4, 0.6, 0.8, OVERLOAD],
    [1.1, 1.25, 1.5],
    {0.0: "0", 0.4: "0.4", 0.8: "0.8", OVERLOAD: "1", 1.25: "1.25", 1.5: "1.5"},
)
BAND_EXCESS = _two_sided(
    [-0.1, -0.06, -0.04, -0.02, -0.01, VOLTAGE_ROUNDING_PU],
    [0.005, 0.01, 0.02],
    {-0.06: "-0.06", -0.02: "-0.02", VOLTAGE_ROUNDING_PU: "0", 0.01: "+0.01"},
)
