"""A site's voltages, darkness and energy, kept at every step so that no frame can miss a violation."""

import numpy as np

from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.limits import OVERLOAD, VOLTAGE_ROUNDING_PU, is_beyond
from evengrid_grid.state import AcTotals, BusVoltage
from evengrid_plant.engines.engine import Measurement
from evengrid_plant.site.equipment import SiteEquipment


def losses_kw(measured: Measurement) -> float:
    """In the lines and transformers."""
    return float(measured.from_end.p_kw.sum() + measured.to_end.p_kw.sum())


class SiteRecord:
    def __init__(self, equipment: SiteEquipment) -> None:
        bands_pu = equipment.grid.bands_pu
        self._equipment = equipment
        self._low_pu: Vector = np.array([band.low for band in bands_pu])
        self._high_pu: Vector = np.array([band.high for band in bands_pu])
        self.reset()

    def reset(self) -> None:
        self._t_s = 0.0
        self._lowest: BusVoltage | None = None
        self._highest: BusVoltage | None = None
        self._furthest_out: BusVoltage | None = None
        self._most_excess_pu = 0.0
        self._overloaded_s = 0.0
        self._voltage_violated_s = 0.0
        self._beyond_limits_s = 0.0
        self._dark_s = 0.0
        self._curtailed_kwh = 0.0
        self._losses_kwh = 0.0
        self._furthest_offset_hz = 0.0

    def excess_pu(self, measured: Measurement, energised: Flags) -> Vector:
        """By bus: how far its voltage is outside its band, or 0."""
        excess_pu = np.maximum(self._low_pu - measured.voltage_pu, measured.voltage_pu - self._high_pu)
        return np.where(energised & (excess_pu > VOLTAGE_ROUNDING_PU), excess_pu, 0.0)

    @property
    def beyond_limits(self) -> list[str]:
        mains = self._equipment.mains
        return [
            each.part.id
            for each in mains
            if is_beyond(each.delivered.p_kw, min_kw=each.offer.min_kw, max_kw=each.offer.max_kw)
        ]

    def add(self, step_s: float, measured: Measurement, energised: Flags) -> None:
        gear = self._equipment
        self._t_s += step_s
        if not energised.all():
            self._dark_s += step_s
            if not energised.any():
                return
        voltage_pu = measured.voltage_pu
        lowest = int(np.where(energised, voltage_pu, np.inf).argmin())
        if not self._lowest or voltage_pu[lowest] < self._lowest.voltage_pu - 1e-9:
            self._lowest = self._now_at(lowest, voltage_pu)
        highest = int(voltage_pu.argmax())
        if not self._highest or voltage_pu[highest] > self._highest.voltage_pu + 1e-9:
            self._highest = self._now_at(highest, voltage_pu)
        excess_pu = self.excess_pu(measured, energised)
        furthest = int(excess_pu.argmax())
        if excess_pu[furthest]:
            self._voltage_violated_s += step_s
        if excess_pu[furthest] > self._most_excess_pu + 1e-9:
            self._most_excess_pu = excess_pu.item(furthest)
            self._furthest_out = self._now_at(furthest, voltage_pu)
        offsets_hz = measured.offset_hz * energised
        offset_hz = offsets_hz.item(np.abs(offsets_hz).argmax())
        self._furthest_offset_hz = max(self._furthest_offset_hz, offset_hz, key=abs)
        if step_s:
            hours = step_s * gear.clock.hours_per_s
            self._losses_kwh += losses_kw(measured) * hours
            self._curtailed_kwh += float(gear.curtailed_kw.sum()) * hours
            if measured.loading.max(initial=0.0) > OVERLOAD:
                self._overloaded_s += step_s
            if self.beyond_limits:
                self._beyond_limits_s += step_s

    def _now_at(self, bus: int, voltage_pu: Vector) -> BusVoltage:
        name = self._equipment.bus_ids[bus]
        return BusVoltage(bus=name, voltage_pu=voltage_pu.item(bus), t_s=round(self._t_s, 6))

    def totals(self, *, voltage_collapse: bool) -> AcTotals:
        return AcTotals(
            lowest=self._lowest,
            highest=self._highest,
            furthest_out=self._furthest_out,
            overloaded_s=round(self._overloaded_s, 6),
            voltage_violated_s=round(self._voltage_violated_s, 6),
            beyond_limits_s=round(self._beyond_limits_s, 6),
            dark_s=round(self._dark_s, 6),
            voltage_collapse=voltage_collapse,
            curtailed_kwh=self._curtailed_kwh,
            losses_kwh=self._losses_kwh,
            furthest_offset_hz=self._furthest_offset_hz,
        )
