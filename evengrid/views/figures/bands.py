"""Buses grouped by voltage band, so that each voltage is plotted against its own limits."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from evengrid.views.figures.style import ALARM
from evengrid_grid.arrays import Vector
from evengrid_grid.network import Network
from evengrid_grid.notes import counted
from evengrid_grid.numeric import Span

MOST_BANDS = 3
_SCALED = Span(low=-1.0, high=1.0)


@dataclass(frozen=True)
class BandGroup:
    """The buses of one panel. If their bands differ, each voltage is scaled to its own band."""

    bands_pu: dict[int, Span]
    """The band of each of its buses, by the bus's index."""
    label: str

    @property
    def buses(self) -> list[int]:
        return list(self.bands_pu)

    @property
    def limits_pu(self) -> Span:
        """The bands as two arrays, with an entry for each of the group's buses."""
        return Span(*np.array(list(self.bands_pu.values())).T)

    @property
    def _is_scaled(self) -> bool:
        return len(set(self.bands_pu.values())) > 1

    def heights(self, voltages_pu: Vector) -> Vector:
        """The y values of the group's buses, given voltages with a column for every bus of the network."""
        own_pu = voltages_pu[..., self.buses]
        low_pu, high_pu = self.limits_pu
        return (2 * own_pu - low_pu - high_pu) / (high_pu - low_pu) if self._is_scaled else own_pu

    def mark_limits(self, axes: Axes) -> None:
        """Label the axis and shade what is outside the band. Call it after plotting the voltages."""
        if self._is_scaled:
            axes.set_yticks([_SCALED.low, 0.0, _SCALED.high], ["lower limit", "middle", "upper limit"])
        mark_band(axes, _SCALED if self._is_scaled else next(iter(self.bands_pu.values())))
        axes.set_ylabel(self.label)


def band_groups(network: Network) -> list[BandGroup]:
    """A group for each band, or one for all if there are too many bands. Empty without voltages."""
    bands_pu = dict(enumerate(network.bands_pu))
    distinct = list(dict.fromkeys(network.bands_pu))
    if len(distinct) == 1:
        return [BandGroup(bands_pu, "voltage, pu")]
    if len(distinct) > MOST_BANDS:
        return [BandGroup(bands_pu, "voltage within\neach bus's band")]
    groups = []
    for band in distinct:
        own = {bus: each for bus, each in bands_pu.items() if each == band}
        levels_kv = {network.voltages_kv[bus] for bus in own}
        level = f", {levels_kv.pop():g} kV" if len(levels_kv) == 1 else ""
        groups.append(BandGroup(own, f"voltage, pu\n{counted(len(own), 'bus')}{level}"))
    return groups


def mark_band(axes: Axes, band: Span) -> None:
    """Shade what is outside the band, and widen the y axis to show both ends. Call it after plotting."""
    low, high = axes.get_ylim() if np.isfinite(axes.dataLim.y0) else band
    spare = 0.1 * (band.high - band.low)
    low = min(low, band.low - spare)
    high = max(high, band.high + spare)
    for limit, edge in ((band.low, low), (band.high, high)):
        axes.axhspan(limit, edge, color=ALARM, alpha=0.07, linewidth=0)
        axes.axhline(limit, color=ALARM, linewidth=0.8)
    axes.set_ylim(low, high)
