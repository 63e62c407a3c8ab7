"""Units as a site's PV, generators, batteries and loads. With no control, each does as in its file."""

import math
from typing import Any

from evengrid_grid.numeric import Span, clamp
from evengrid_importers.network import AcData, SourceNetwork, SourceUnit
from evengrid_importers.options import ImportOptions
from evengrid_importers.remarks import Remarks
from evengrid_importers.site.storage import energy_keys
from evengrid_importers.supply import SupplySource, rule_for_missing_limits, source_of

WIDENED = "limits are widened to hold the output that the file gives"
_ROUNDING = 1 + 1e-6


def device_sources(units: list[SourceUnit], remarks: Remarks) -> list[SupplySource]:
    """With limits that hold each unit's profile."""
    sources = []
    for unit in units:
        source = source_of(unit, remarks)
        reached_kw = [*(unit.ac.profile_kw or ()), *([0.0] if unit.kind == "storage" else [])]
        source.min_kw = min([source.min_kw, *reached_kw])
        source.max_kw = max([source.max_kw, *reached_kw])
        is_stretched = (unit.min_kw is not None and source.min_kw < unit.min_kw) or (
            unit.max_kw is not None and source.max_kw > unit.max_kw
        )
        if unit.kind != "load" and is_stretched and not unit.min_kw == unit.max_kw == 0:
            remarks.caveat(WIDENED, unit.element)
        if unit.kind in ("generator", "storage") and (unit.min_kw is None or unit.max_kw is None):
            remarks.note(rule_for_missing_limits(unit), unit.element)
        sources.append(source)
    return sources


def can_form(source: SupplySource) -> bool:
    return source.unit.kind in ("generator", "storage", "added") and source.size_kw > 0


class DeviceWriter:
    def __init__(self, network: SourceNetwork, options: ImportOptions, remarks: Remarks) -> None:
        self._options = options
        self._droop_hz = options.droop_percent / 100 * network.frequency_hz
        is_timed = network.times_s and not network.year
        self._step_h = network.times_s[1] * options.speed_up / 3600 if is_timed else 0.0
        self._remarks = remarks

    def keys(self, source: SupplySource, *, is_islanded: bool) -> dict[str, Any] | None:
        """All but id, bus and label. None for a unit that can do nothing."""
        unit = source.unit
        keys = self._load(source) if unit.kind == "load" else self._converter(source)
        if keys is None:
            self._remarks.note("left out, having no output and no room to move", unit.element)
            return None
        settings = dict(unit.settings)
        if can_form(source) and (is_islanded or "droop_kw_per_hz" in settings):
            keys |= {"forming": True, "droop_kw_per_hz": source.size_kw / self._droop_hz}
            if unit.ac.voltage_pu is not None:
                keys["voltage_pu"] = unit.ac.voltage_pu
            if "droop_kw_per_hz" not in settings:
                percent = self._options.droop_percent
                self._remarks.note(f"these form their island, with a droop of {percent:g}%", unit.element)
        return keys | settings

    def _load(self, source: SupplySource) -> dict[str, Any]:
        q_kvar = source.unit.ac.q_kvar
        keys = {"kind": "load", "demand_kw": -source.p_kw, "floor_kw": -(source.unit.max_kw or 0.0)}
        if source.min_kw:
            keys["rated_kw"] = -source.min_kw
        if q_kvar:
            keys["power_factor"] = math.copysign(source.p_kw / math.hypot(source.p_kw, q_kvar), -q_kvar)
        return keys

    def _converter(self, source: SupplySource) -> dict[str, Any] | None:
        unit = source.unit
        keys = self._reactive(source)
        if keys is None:
            return None
        if unit.kind == "pv":
            return {"kind": "pv", "available_kw": source.p_kw} | keys
        keys |= {"min_kw": source.min_kw, "max_kw": source.max_kw}
        if source.p_kw or unit.ac.profile_kw:
            keys["schedule_kw"] = source.p_kw
        if unit.kind != "storage":
            return {"kind": "generator"} | keys
        if unit.min_kw == 0:
            self._remarks.note("by the file's limits, this storage cannot be charged", unit.element)
        return (
            {"kind": "battery"}
            | keys
            | energy_keys(source, rated_kva=keys["rated_kva"], step_h=self._step_h, remarks=self._remarks)
        )

    def _reactive(self, source: SupplySource) -> dict[str, Any] | None:
        """The rating goes with these, since both powers share it. None if it would be 0."""
        unit = source.unit
        ac = unit.ac
        stated_kvar = _stated_range_kvar(ac)
        power_factor = None if stated_kvar else self._options.power_factor
        most_kvar = max(abs(ac.q_kvar), *map(abs, stated_kvar or (0.0,)))
        rated_kva = ac.rated_kva or max(
            math.hypot(source.size_kw, most_kvar), source.size_kw / (power_factor or 1)
        )
        needed_kva = math.hypot(max(map(abs, [source.p_kw, *(ac.profile_kw or ())])), ac.q_kvar)
        if needed_kva > rated_kva * _ROUNDING:
            self._remarks.caveat(
                "ratings in kVA are raised to hold the output that the file gives", unit.element
            )
        rated_kva = max(rated_kva, needed_kva)
        if not rated_kva:
            return None
        keys = {"rated_kva": rated_kva, "schedule_kvar": ac.q_kvar}
        if power_factor:
            assumed_kvar = rated_kva * math.sqrt(1 - power_factor**2)
            range_kvar = Span(low=-assumed_kvar, high=assumed_kvar)
            text = f"reactive power may be asked for, down to a power factor of {power_factor:g}"
            self._remarks.note(text, unit.element)
        elif stated_kvar:
            range_kvar = stated_kvar
            if not math.isclose(clamp(ac.q_kvar, range_kvar.low, range_kvar.high), ac.q_kvar, abs_tol=1e-6):
                self._remarks.caveat(f"reactive {WIDENED}", unit.element)
            if range_kvar.low < range_kvar.high and not range_kvar.low <= 0 <= range_kvar.high:
                self._remarks.caveat("reactive limits are widened to hold 0", unit.element)
        else:
            text = "without reactive limits or --power-factor, reactive power stays as it is"
            self._remarks.note(text, unit.element)
            return keys
        if range_kvar.low < range_kvar.high:
            keys["max_kvar"] = min(max(range_kvar.high, ac.q_kvar, 0.0), rated_kva)
            min_kvar = max(min(range_kvar.low, ac.q_kvar, 0.0), -rated_kva)
            if min_kvar != -keys["max_kvar"]:
                keys["min_kvar"] = min_kvar
        return keys


def _stated_range_kvar(ac: AcData) -> Span | None:
    """A side that the file leaves open gives no room."""
    if ac.min_kvar is None and ac.max_kvar is None:
        return None
    return Span(
        low=min(ac.q_kvar, 0.0) if ac.min_kvar is None else ac.min_kvar,
        high=max(ac.q_kvar, 0.0) if ac.max_kvar is None else ac.max_kvar,
    )
