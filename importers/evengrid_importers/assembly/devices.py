"""Units as a site's mains, PV, generators, batteries and loads. Uncontrolled, each does as in its file."""

import math
from itertools import accumulate
from typing import Any

from evengrid_grid.devices.battery import Battery
from evengrid_grid.errors import GridError
from evengrid_grid.notes import listed
from evengrid_grid.numeric import Span, clamp
from evengrid_importers.assembly.energised import LivePart
from evengrid_importers.assembly.supply import SupplySource, rule_for_missing_limits, source_of
from evengrid_importers.options import ImportOptions
from evengrid_importers.parsed.network import AcData, GroupedNotes, SourceNetwork, SourceUnit

ASSUMED_HOURS = 2.0
_DEFAULT_EFFICIENCY: float = Battery.model_fields["efficiency"].default


def energy_keys(
    source: SupplySource, *, rated_kva: float, step_h: float, remarks: GroupedNotes
) -> dict[str, float]:
    """A battery's capacity, efficiency and a first charge that lets it follow its steps of `step_h` hours."""
    unit = source.unit
    ac = unit.ac
    capacity_kwh = ac.capacity_kwh or ASSUMED_HOURS * rated_kva
    if not ac.capacity_kwh:
        remarks.note(f"storage without a capacity holds {ASSUMED_HOURS:g} hours of its rating", unit.element)
    efficiency = ac.efficiency or _DEFAULT_EFFICIENCY
    stored_kw = [-p_kw / efficiency if p_kw > 0 else -p_kw * efficiency for p_kw in ac.profile_kw or ()]
    gains = list(accumulate((each * step_h / capacity_kwh for each in stored_kw), initial=0.0))
    fitting = Span(low=-min(gains), high=1 - max(gains))
    middle = (fitting.low + fitting.high) / 2
    if fitting.low > fitting.high:
        remarks.caveat(
            "storage is too small for its profile, and stops when it is empty or full", unit.element
        )
        # At neither end, where it could not give the file's own output.
        soc = min(max(middle, 0.01), 0.99)
    elif ac.soc is None:
        remarks.note("storage without a charge starts midway", unit.element)
        soc = middle
    elif fitting.low <= ac.soc <= fitting.high and not _is_blocked(ac.soc, source.p_kw):
        soc = ac.soc
    else:
        remarks.caveat(
            "storage that is too empty or too full for the output that the file gives starts midway",
            unit.element,
        )
        soc = middle
    return {"capacity_kwh": capacity_kwh, "soc": soc, "efficiency": efficiency}


def _is_blocked(soc: float, p_kw: float) -> bool:
    return (soc <= 0 and p_kw > 0) or (soc >= 1 and p_kw < 0)


WIDENED = "limits are widened to hold the output that the file gives"
_ROUNDING = 1 + 1e-6


def device_sources(units: list[SourceUnit], remarks: GroupedNotes) -> list[SupplySource]:
    """The units with complete limits, widened to hold each unit's profile."""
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
    unit = source.unit
    return unit.kind in ("generator", "storage", "added") and source.size_kw > 0 and not unit.ac.phases


class DeviceWriter:
    def __init__(self, network: SourceNetwork, options: ImportOptions, remarks: GroupedNotes) -> None:
        self._options = options
        self._droop_hz = options.droop_percent / 100 * network.frequency_hz
        is_timed = network.times_s and not network.year
        self._step_h = network.times_s[1] * (network.speed_up or options.speed_up) / 3600 if is_timed else 0.0
        self._remarks = remarks

    def keys(self, source: SupplySource, *, is_islanded: bool) -> dict[str, Any] | None:
        """A device's keys other than id, bus and label, or None for a unit that can do nothing."""
        unit = source.unit
        keys = self._load(source) if unit.kind == "load" else self._converter(source)
        if keys is None:
            self._remarks.note("left out, having no output and no room to move", unit.element)
            return None
        settings = dict(unit.settings)
        if unit.ac.phases:
            keys["phases"] = unit.ac.phases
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
            return {"kind": unit.ac.device_kind, "available_kw": source.p_kw} | keys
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
        """A converter's rating and reactive keys, or None if its rating would be 0."""
        unit = source.unit
        ac = unit.ac
        stated_kvar = _stated_range_kvar(ac)
        power_factor = None if stated_kvar else self._options.power_factor
        most_kvar = max(abs(ac.q_kvar), *map(abs, stated_kvar or (0.0,)))
        rated_kva = ac.rated_kva or max(
            math.hypot(source.size_kw, most_kvar), source.size_kw / (power_factor or 1)
        )
        needed_kva = math.hypot(max(map(abs, [source.p_kw, *(ac.profile_kw or ())])), ac.q_kvar)
        if ac.profile_kw and ac.profile_kvar:
            needed_kva = max(
                math.hypot(source.p_kw, ac.q_kvar), *map(math.hypot, ac.profile_kw, ac.profile_kvar)
            )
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
    """The reactive range that the file states, if any. A side that it leaves open gives no room."""
    if ac.min_kvar is None and ac.max_kvar is None:
        return None
    return Span(
        low=min(ac.q_kvar, 0.0) if ac.min_kvar is None else ac.min_kvar,
        high=max(ac.q_kvar, 0.0) if ac.max_kvar is None else ac.max_kvar,
    )


def externals_by_bus(live: LivePart) -> dict[int, list[SourceUnit]]:
    """The external grids by bus. Raises `GridError` unless an island's are at one bus and one voltage."""
    found: dict[int, list[SourceUnit]] = {}
    for unit in live.externals:
        found.setdefault(live.bus_of[unit.node], []).append(unit)
    for island in live.forest.islands:
        held = [bus for bus in island if bus in found]
        if len(held) > 1:
            path = listed([live.ids[bus] for bus in live.forest.path(held[0], held[1])], 40)
            raise GridError(
                f"{found[held[0]][0].element} and {found[held[1]][0].element} are joined by closed lines, "
                "and so form a loop through the public grid; open one with --open A-B, or leave out --ac. "
                f"The buses between them: {path}"
            )
    for first, *others in found.values():
        for unit in others:
            if not math.isclose(held_pu(unit), held_pu(first)):
                raise GridError(
                    f"{first.element} and {unit.element} hold one bus at {held_pu(first):g} and "
                    f"{held_pu(unit):g} pu"
                )
    return found


def held_pu(unit: SourceUnit) -> float:
    return 1.0 if unit.ac.voltage_pu is None else unit.ac.voltage_pu


def mains_keys(units: list[SourceUnit], remarks: GroupedNotes) -> dict[str, Any]:
    """The keys of the one mains connection that stands for a bus's external grids, whose limits add."""
    keys: dict[str, Any] = {"kind": "grid", "voltage_pu": held_pu(units[0])}
    name = " + ".join(str(unit.element) for unit in units)
    if len(units) > 1:
        remarks.note("external grids at one bus are one connection", name)
    if any(unit.ac.min_kvar or unit.ac.max_kvar for unit in units):
        remarks.note("not checked: the reactive limits of an external grid", name)
    if all(unit.min_kw == unit.max_kw == 0 for unit in units):
        remarks.caveat("an external grid whose limits are both 0 counts as unlimited", name)
        return keys
    limits_kw = {
        "max_import_kw": [unit.max_kw for unit in units],
        "max_export_kw": [None if unit.min_kw is None else -unit.min_kw for unit in units],
    }
    for key, stated_kw in limits_kw.items():
        if None not in stated_kw:
            limit_kw = sum(each or 0.0 for each in stated_kw)
            keys[key] = max(limit_kw, 0.0)
            if limit_kw < 0:
                remarks.caveat("not checked: the least that an external grid must import or export", name)
    return keys
