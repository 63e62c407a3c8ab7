"""What draws power at pandapower's buses, for a site: loads, motors, shunts, wards and DC lines."""

import math
import re

from evengrid_importers.options import ImportOptions
from evengrid_importers.pandapower.elements import Buses, dc_draws_kw, drawn_kw, limits_kw, power_kvar
from evengrid_importers.pandapower.profiles import Profiles, added
from evengrid_importers.parsed.net_tables import Element, NetTables, Row
from evengrid_importers.parsed.network import (
    AcData,
    LoadModel,
    Regulator,
    Remarks,
    SourceBranch,
    SourceNetwork,
    SourceUnit,
    inner_node,
)
from evengrid_importers.parsed.two_port import TwoPort, base_ohm

_CHARGER_OR_HEAT_PUMP = re.compile(r"(HLS|APLS|Air|Soil)_")
"""SimBench's profiles of chargers at home and at work, and of air-source and ground-source heat pumps."""
MOST_KVAR_PER_KW = 50


class SiteLoads:
    def __init__(
        self,
        *,
        tables: NetTables,
        buses: Buses,
        network: SourceNetwork,
        options: ImportOptions,
        profiles: Profiles | None,
        remarks: Remarks,
    ) -> None:
        self._tables = tables
        self._buses = buses
        self._network = network
        self._options = options
        self._profiles = profiles
        self._remarks = remarks

    def read(self) -> None:
        for row, node in self._buses.working("load", "asymmetric_load", "motor"):
            power_kva = complex(drawn_kw(row, self._buses.kv[node]), _drawn_kvar(row))
            if row.table == "load":
                self._network.nodes[node].load_models += (_load_model(row),)
            if row.table == "load" and self._is_flexible(row, power_kva):
                self._add_flexible(row, node, power_kva)
            else:
                self.draw(row, node, power_kva)
        for row, node in self._buses.working("shunt"):
            self._network.nodes[node].shunt_kva += self._shunt_kva(row, self._buses.kv[node])
        for row, node in self._buses.working("ward", "xward"):
            self.draw(row, node, _kva(row, "ps_mw", "qs_mvar"))
            self._network.nodes[node].shunt_kva += _kva(row, "pz_mw", "qz_mvar")
            if row.table == "xward":
                self._add_inner_source(row, node)
        for row, start in self._buses.working("dcline", column="from_bus"):
            end = self._buses.node(row, "to_bus")
            if end is not None:
                self._add_converters(row, {"from": start, "to": end})

    def draw(self, row: Row, node: int, power_kva: complex) -> None:
        target = self._network.nodes[node]
        target.load_kw += power_kva.real
        target.load_kvar += power_kva.imag
        if profiles := self._profiles:
            series_kvar = profiles.series_or_held(row, power_kva.imag, reactive=True)
            target.load_profile_kw = added(
                target.load_profile_kw, profiles.series_or_held(row, power_kva.real)
            )
            target.load_profile_kvar = added(target.load_profile_kvar, series_kvar)

    def split_off_negative(self, node: int, series_kw: list[float], *, drawing: bool) -> list[float]:
        """A profile without its negative values. No controller can move those, so the bus gets them."""
        sign = 1 if drawing else -1
        target = self._network.nodes[node]
        target.load_profile_kw = added(target.load_profile_kw, [sign * min(each, 0.0) for each in series_kw])
        return [max(each, 0.0) for each in series_kw]

    def _is_flexible(self, row: Row, power_kva: complex) -> bool:
        if not (row.flag("controllable", default=False) or self._is_chosen(row)):
            return False
        if power_kva.real < 0 or abs(power_kva.imag) > MOST_KVAR_PER_KW * power_kva.real:
            self._remarks.note(
                "controllable loads that feed in, or are all reactive, stay fixed", row.element
            )
            return False
        return True

    def _is_chosen(self, row: Row) -> bool:
        return self._options.flexible and bool(_CHARGER_OR_HEAT_PUMP.match(row.text("profile")))

    def _add_flexible(self, row: Row, node: int, power_kva: complex) -> None:
        limits = limits_kw(row)
        floor_kw = limits.min_kw
        if floor_kw is None or floor_kw < 0:
            floor_kw = self._options.floor_kw if self._is_chosen(row) else 0.0
            self._remarks.note(
                f"controllable loads without a minimum may be dimmed to {floor_kw:g} kW", row.element
            )
        unit = SourceUnit(
            element=row.element,
            node=node,
            kind="load",
            p_kw=-power_kva.real,
            min_kw=None if limits.max_kw is None else -limits.max_kw,
            max_kw=-floor_kw,
            ac=AcData(q_kvar=-power_kva.imag),
        )
        if limits.max_kw is not None and limits.max_kw < power_kva.real:
            self._remarks.caveat("a load's maximum is raised to the demand that the file gives", row.element)
        self._network.units.append(unit)
        if self._profiles and (series_kw := self._profiles.series(row, power_kva.real)):
            demands_kw = self.split_off_negative(node, series_kw, drawing=True)
            unit.ac.profile_kw = [-each for each in demands_kw]
            # The device has one power factor. What the reactive profile has beyond that stays at the bus.
            kvar_per_kw = power_kva.imag / power_kva.real if power_kva.real else 0.0
            series_kvar = self._profiles.series_or_held(row, power_kva.imag, reactive=True)
            rest_kvar = [kvar - kw * kvar_per_kw for kvar, kw in zip(series_kvar, demands_kw, strict=True)]
            target = self._network.nodes[node]
            target.load_profile_kvar = added(target.load_profile_kvar, rest_kvar)

    def _shunt_kva(self, row: Row, bus_kv: float) -> complex:
        step = row.number("step", default=1)
        rated_kva = _kva(row, "p_mw", "q_mvar") * step
        if row.flag("step_dependency_table", default=False):
            key = row.number("id_characteristic_table")
            steps = self._tables["shunt_characteristic_table"]
            found = [
                each
                for each in steps
                if each.number("id_characteristic") == key and each.number("step") == step
            ]
            if not found:
                raise row.fault("step", f"shunt_characteristic_table has no step {step:g} for it")
            rated_kva = _kva(found[0], "p_mw", "q_mvar")
        return rated_kva * (bus_kv / row.positive("vn_kv", default=bus_kv)) ** 2

    def _add_inner_source(self, row: Row, node: int) -> None:
        """An extended ward holds a voltage behind an impedance."""
        network = self._network
        voltage_kv = self._buses.kv[node]
        inner = len(network.nodes)
        network.nodes.append(inner_node(Element("xward", row.key, f"xward {row.key} source"), voltage_kv))
        port = TwoPort(series_pu=complex(row.number("r_ohm"), row.number("x_ohm")) / base_ohm(voltage_kv))
        network.branches.append(
            SourceBranch(
                element=row.element, start=node, end=inner, capacity_kw=None, coupling_kw=None, port=port
            )
        )
        network.regulators.append(
            Regulator(element=row.element, node=inner, voltage_pu=row.positive("vm_pu"))
        )

    def _add_converters(self, row: Row, nodes: dict[str, int]) -> None:
        self._remarks.note(
            "DC lines count as a fixed load at one end and a fixed infeed at the other", row.element
        )
        for end, load_kw in dc_draws_kw(row).items():
            self.draw(row, nodes[end], load_kw)
            column = f"vm_{end}_pu"
            self._network.regulators.append(
                Regulator(
                    element=row.element, node=nodes[end], voltage_pu=row.positive(column), column=column
                )
            )


def _kva(row: Row, active: str, reactive: str) -> complex:
    return 1000 * complex(row.number(active, default=0), row.number(reactive, default=0))


def _drawn_kvar(row: Row) -> float:
    if row.table != "motor":
        return power_kvar(row)
    power_factor = row.positive("cos_phi")
    if power_factor > 1:
        raise row.fault("cos_phi", f"must be at most 1, not {power_factor:g}")
    return abs(drawn_kw(row, bus_kv=1.0)) * math.tan(math.acos(power_factor))


def _load_model(row: Row) -> LoadModel:
    def shares(kind: str) -> complex:
        both = row.number(f"const_{kind}_percent", default=0)  # as it was before version 3.1
        active = row.number(f"const_{kind}_p_percent", default=both)
        return complex(active, row.number(f"const_{kind}_q_percent", default=both)) / 100

    return LoadModel(by_current=shares("i"), by_impedance=shares("z"))
