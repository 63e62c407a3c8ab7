"""The circuit that pandapower's power flow gives each kind of branch."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

from evengrid_importers.pandapower.taps import TapReader
from evengrid_importers.parsed.net_tables import NetTables, Row
from evengrid_importers.parsed.network import GroupedNotes
from evengrid_importers.parsed.two_port import (
    TwoPort,
    WindingVoltage,
    base_ohm,
    kva_of,
    stated_rating,
    transformer_port,
)

WINDINGS = ("hv", "mv", "lv")
_NEXT_WINDING = {"hv": "mv", "mv": "lv", "lv": "hv"}
_SWITCH_PHASE = complex(2, 1) / math.sqrt(5)
"""The direction of a switch's impedance, whose resistance in pandapower is twice its reactance."""


class BranchCircuit(NamedTuple):
    port: TwoPort
    tap_shift_rad: float = 0.0


class CircuitReader:
    def __init__(self, tables: NetTables, frequency_hz: float, remarks: GroupedNotes) -> None:
        self._frequency_hz = frequency_hz
        self._remarks = remarks
        self._taps = TapReader(tables, remarks)

    def line(self, row: Row, *, start_kv: float, end_kv: float) -> BranchCircuit:
        length_km = _not_negative(row, "length_km")
        ohm = base_ohm(start_kv)
        series_ohm = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km"))
        susceptance = math.tau * self._frequency_hz * row.number("c_nf_per_km", default=0) / 1e9
        rated_kva = _rated_kva(row, "max_i_ka", start_kv)
        port = TwoPort(
            series_pu=series_ohm * length_km / ohm,
            shunt_pu=complex(row.number("g_us_per_km", default=0) / 1e6, susceptance) * length_km * ohm,
            rated_kva=rated_kva and rated_kva * row.positive("df", default=1),
            end_rated_pu=start_kv / end_kv,
        )
        if not math.isclose(start_kv, end_kv):
            self._remarks.caveat(
                "as in pandapower, a line between unequal voltages transforms them", row.element
            )
        return BranchCircuit(self._as_stated(row, port))

    def trafo(self, row: Row, *, start_kv: float, end_kv: float) -> BranchCircuit:
        size_kva = 1000 * row.positive("sn_mva")
        factors = self._tap_factors(row)
        port = transformer_port(
            size_kva=size_kva,
            leakage_pu=self._leakage_pu(row),
            core_pu=core_pu(row, size_kva),
            start=WindingVoltage(rated_pu=row.positive("vn_hv_kv") / start_kv, tap=abs(factors["hv"])),
            end=WindingVoltage(rated_pu=row.positive("vn_lv_kv") / end_kv, tap=abs(factors["lv"])),
        )
        rated_kva = size_kva * row.positive("df", default=1) if stated_rating(size_kva / 1000) else None
        shares = (row.number(f"leakage_{part}_ratio_hv", default=0.5) for part in ("resistance", "reactance"))
        if port.shunt_pu and any(share != 0.5 for share in shares):
            self._remarks.caveat("a transformer's leakage is split evenly between its windings", row.element)
        port = self._as_stated(row, replace(port, rated_kva=rated_kva))
        return BranchCircuit(port, tap_shift_rad=cmath.phase(factors["hv"] / factors["lv"]))

    def leg(self, row: Row, winding: str, *, bus_kv: float) -> BranchCircuit:
        """A three-winding transformer's circuit from its high side to the star point, or from there on."""
        size_kva = 1000 * row.positive(f"sn_{winding}_mva")
        factor = self._tap_factors(row)[winding]
        at_star = row.flag("tap_at_star_point", default=False)
        star = WindingVoltage(tap=1 / abs(factor) if at_star else 1.0)
        outer = WindingVoltage(
            rated_pu=row.positive(f"vn_{winding}_kv") / bus_kv, tap=1.0 if at_star else abs(factor)
        )
        pairs_pu = {each: self._leakage_pu(row, f"_{each}") for each in WINDINGS}
        port = transformer_port(
            size_kva=size_kva,
            leakage_pu=leg_leakage_pu(row, winding, pairs_pu),
            core_pu=core_pu(row, size_kva) if winding == (row.text("loss_side") or "hv") else 0j,
            start=outer if winding == "hv" else star,
            end=star if winding == "hv" else outer,
        )
        # Only the terminals have ratings, so the star point's end is full when the terminal is.
        if winding == "hv":
            port = replace(port, end_rated_pu=port.start_rated_pu / port.ratio)
        else:
            port = replace(port, start_rated_pu=port.end_rated_pu * port.ratio)
        return BranchCircuit(self._as_stated(row, port))

    def impedance(self, row: Row) -> BranchCircuit:
        ways_pu = {
            way: complex(row.number(f"r{way}_pu", default=0), row.number(f"x{way}_pu", default=0))
            for way in ("ft", "tf")
        }
        if ways_pu["tf"] and not cmath.isclose(ways_pu["ft"], ways_pu["tf"]):
            self._remarks.caveat(
                "an impedance that differs by direction has the larger one both ways", row.element
            )
        series_pu = max(ways_pu.values(), key=abs)
        return BranchCircuit(TwoPort(series_pu=series_pu / (1000 * row.positive("sn_mva"))))

    def switch(self, row: Row, *, voltage_kv: float) -> BranchCircuit:
        series_pu = max(row.number("z_ohm", default=0), 0) * _SWITCH_PHASE / base_ohm(voltage_kv)
        return BranchCircuit(TwoPort(series_pu=series_pu, rated_kva=_rated_kva(row, "in_ka", voltage_kv)))

    def behind_switch(self, port: TwoPort, switch: Row, *, voltage_kv: float, at_start: bool) -> TwoPort:
        """The circuit, rated for no more than a switch at one of its ends may carry."""
        switch_kva = _rated_kva(switch, "in_ka", voltage_kv)
        if not switch_kva:
            return port
        allowed_kva = switch_kva * (port.start_rated_pu if at_start else port.end_rated_pu) / port.parallel
        if port.rated_kva and port.rated_kva <= allowed_kva:
            return port
        self._remarks.caveat(
            "a switch that is rated below its branch sets that branch's rating", switch.element
        )
        return replace(port, rated_kva=allowed_kva)

    def _as_stated(self, row: Row, port: TwoPort) -> TwoPort:
        """The circuit with the row's number of parallel ones, which need not be whole."""
        percent = row.optional("max_loading_percent")
        if percent and percent < 100:
            text = f"loading counts against the full rating, not max_loading_percent {percent:g}"
            self._remarks.caveat(f"{text} (see --limit)", row.element)
        count = row.positive("parallel", default=1)
        if count == int(count):
            return replace(port, parallel=int(count))
        return port.scaled(count)

    def _tap_factors(self, row: Row) -> dict[str, complex]:
        taps = self._taps.taps(row)
        return {side: complex(math.prod(tap.factor for tap in taps if tap.side == side)) for side in WINDINGS}

    def _leakage_pu(self, row: Row, winding: str = "") -> complex:
        total = self._taps.percent(row, f"vk{winding}_percent")
        real = self._taps.percent(row, f"vkr{winding}_percent", default=0)
        if abs(real) > abs(total):
            cause = f"is a part of vk{winding}_percent ({total:g}), so it cannot be {real:g}"
            raise row.fault(f"vkr{winding}_percent", cause)
        return leakage_pu(total_percent=total, real_percent=real)


def leakage_pu(*, total_percent: float, real_percent: float) -> complex:
    total = total_percent / 100
    real = real_percent / 100
    return complex(real, math.copysign(math.sqrt(max(total**2 - real**2, 0.0)), total))


def leg_leakage_pu(row: Row, winding: str, pairs_pu: dict[str, complex]) -> complex:
    """One leg's star impedance on its own size. vk_hv is from hv to mv, vk_mv to lv, and vk_lv to hv."""
    sizes_mva = {each: row.positive(f"sn_{each}_mva") for each in WINDINGS}
    to_next_pu = {
        each: pairs_pu[each] / min(sizes_mva[each], sizes_mva[following])
        for each, following in _NEXT_WINDING.items()
    }
    return (sum(to_next_pu.values()) / 2 - to_next_pu[_NEXT_WINDING[winding]]) * sizes_mva[winding]


def core_pu(row: Row, size_kva: float) -> complex:
    iron = row.number("pfe_kw", default=0) / size_kva
    total = row.number("i0_percent", default=0) / 100
    return complex(iron, -math.sqrt(max(total**2 - iron**2, 0.0)))


def _rated_kva(row: Row, column: str, voltage_kv: float) -> float | None:
    current_ka = stated_rating(row.optional(column))
    return current_ka and kva_of(current_a=1000 * current_ka, voltage_kv=voltage_kv)


def _not_negative(row: Row, column: str) -> float:
    value = row.number(column)
    if value < 0:
        raise row.fault(column, f"must not be negative, but is {value:g}")
    return value
