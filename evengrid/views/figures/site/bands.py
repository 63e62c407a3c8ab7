"""A site's buses grouped by voltage band, so that each curve is seen against its own limits."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from evengrid.views.figures.site.stack import mark_band, mark_missed
from evengrid.views.figures.style import LegendEntry
from evengrid.views.series import SiteSeries, Values
from evengrid.views.site_scoring import SiteScore
from evengrid_grid.notes import counted
from evengrid_grid.numeric import Span
from evengrid_grid.schema.site import Site

MOST_BANDS = 3
_SCALED = Span(low=-1.0, high=1.0)


@dataclass(frozen=True)
class BandGroup:
    """The buses of one panel. If their bands differ, each voltage is scaled to its own."""

    bands_pu: dict[int, Span]
    """By the bus's place in the file."""
    label: str

    @property
    def buses(self) -> list[int]:
        return list(self.bands_pu)

    @property
    def _is_scaled(self) -> bool:
        return len(set(self.bands_pu.values())) > 1

    def heights(self, voltages_pu: Values) -> Values:
        """From a column for each of the site's buses to one for each of the group's."""
        own_pu = voltages_pu[..., self.buses]
        if not self._is_scaled:
            return own_pu
        low_pu = np.array([band.low for band in self.bands_pu.values()])
        high_pu = np.array([band.high for band in self.bands_pu.values()])
        scaled: Values = (2 * own_pu - low_pu - high_pu) / (high_pu - low_pu)
        return scaled

    def mark_missed(self, axes: Axes, series: SiteSeries, score: SiteScore, colour: str) -> list[LegendEntry]:
        entries = []
        for voltage in dict.fromkeys([score.lowest_voltage, score.highest_voltage, score.furthest_out]):
            if voltage and voltage.bus in series.buses and series.buses.index(voltage.bus) in self.bands_pu:
                bus = series.buses.index(voltage.bus)
                if not (np.abs(series.voltages_pu[:, bus] - voltage.voltage_pu) < 5e-4).any():
                    heights = self.heights(np.full(len(series.buses), voltage.voltage_pu))
                    entries = mark_missed(axes, voltage.t_s, heights[self.buses.index(bus)], colour)
        return entries

    def mark_limits(self, axes: Axes) -> None:
        """Call it after the curves."""
        if self._is_scaled:
            axes.set_yticks([_SCALED.low, 0.0, _SCALED.high], ["lower limit", "middle", "upper limit"])
        mark_band(axes, _SCALED if self._is_scaled else next(iter(self.bands_pu.values())))
        axes.set_ylabel(self.label)


def band_groups(site: Site) -> list[BandGroup]:
    """One for each band, or one for all where there are too many."""
    bands_pu = dict(enumerate(site.bands_pu))
    distinct = list(dict.fromkeys(bands_pu.values()))
    if len(distinct) == 1:
        return [BandGroup(bands_pu, "voltage, pu")]
    if len(distinct) > MOST_BANDS:
        return [BandGroup(bands_pu, "voltage within\neach bus's band")]
    voltages_kv = site.voltages_kv
    groups = []
    for band in distinct:
        own = {bus: each for bus, each in bands_pu.items() if each == band}
        levels_kv = {voltages_kv[bus] for bus in own}
        level = f", {levels_kv.pop():g} kV" if len(levels_kv) == 1 else ""
        groups.append(BandGroup(own, f"voltage, pu\n{counted(len(own), 'bus')}{level}"))
    return groups
