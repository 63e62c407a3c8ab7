"""Seeded grids of both formats, for checks and benchmarks that must not depend on one example."""

import math
import random
from typing import Any

from evengrid_grid.phases import PHASES, phase_shares
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.circuit import ROOT_3
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.site import Site
from evengrid_grid.schema.steady_state import steady_state

Data = dict[str, Any]


def random_grid(seed: int, most_buses: int = 14, *, externals: int = 0) -> Grid:
    """A small grid full of edge cases.

    Paths, stars and bushes; mixed buses, fixed suppliers and storage; whole numbers on half of the
    seeds, which brings ties and zero flows; a band of 0, finite or infinite. Many are overloaded.
    Up to `externals` of the suppliers are external grids, some wide and stiff, and some as small as the rest.
    """
    rng = random.Random(seed)
    count = rng.randint(2, most_buses)
    shape = rng.choice(["path", "star", "bush", "bush"])
    whole = seed % 2 == 1

    def amount(low: int, high: int) -> float:
        return 5 * rng.randint(low // 5, high // 5) if whole else rng.uniform(low, high)

    buses: list[Data] = [
        {"id": f"B{i}", "load_kw": amount(0, 30) if rng.random() < 0.65 else 0} for i in range(count)
    ]
    supplying = rng.sample(buses, rng.randint(2, max(2, 2 * count // 3)))
    share_kw = sum(bus["load_kw"] for bus in buses) / len(supplying)
    for bus in supplying:
        p_kw = max(5.0, share_kw * rng.uniform(0.6, 1.4))
        if whole:
            p_kw = 5 * round(p_kw / 5)
        min_share, max_share = rng.choice([(0.8, 1.2), (0.8, 1.2), (0, 2), (0, 1), (1, 1), (-1, 2)])
        droop_kw_per_hz = p_kw * rng.choice([1, 2, 2, 4])
        bus["supplier"] = {
            "p_kw": p_kw,
            "min_kw": min_share * p_kw,
            "max_kw": max_share * p_kw,
            "droop_kw_per_hz": droop_kw_per_hz,
        }
    lines = []
    for i in range(1, count):
        # Every shape draws a number here. Skipping the draw would change the grid of each seed.
        parent = {"path": i - 1, "star": 0, "bush": rng.randrange(i)}[shape]
        start, end = rng.sample([f"B{parent}", f"B{i}"], 2)
        lines.append({"from": start, "to": end, "capacity_kw": amount(10, 60), "coupling_kw": 1500})
    band_hz = rng.choice([0, 0.2, math.inf])
    for bus in rng.sample(supplying, min(externals, len(supplying))):
        bus["supplier"]["external"] = True
        if rng.random() < 0.5:
            bus["supplier"] |= {"min_kw": -1000, "max_kw": 1000, "droop_kw_per_hz": rng.choice([50, 10_000])}
    return build_part(
        Grid, {"name": f"random-{seed}", "frequency_band_hz": band_hz, "buses": buses, "lines": lines}
    )


def random_feeder(count: int, seed: int = 0, supplier_share: float = 0.2) -> Grid:
    """A plausible feeder of any size, with stiff cables rated a little above their scheduled flow."""
    rng = random.Random(seed)
    buses: list[Data] = [{"id": f"B{i}", "load_kw": round(rng.uniform(1, 9), 2)} for i in range(count)]
    supplying = rng.sample(buses, max(2, round(count * supplier_share)))
    weights = [rng.uniform(0.5, 1.5) for _ in supplying]
    per_weight_kw = sum(bus["load_kw"] for bus in buses) / sum(weights)
    for bus, weight in zip(supplying, weights, strict=True):
        p_kw = round(weight * per_weight_kw, 2)
        bus["supplier"] = {
            "p_kw": p_kw,
            "min_kw": 0.5 * p_kw,
            "max_kw": 1.5 * p_kw,
            "droop_kw_per_hz": 2 * p_kw,
        }
    parents = [i - 1 if rng.random() < 0.5 else rng.randrange(i) for i in range(1, count)]
    lines: list[Data] = [
        {"from": f"B{parent}", "to": f"B{i}", "capacity_kw": 1, "coupling_kw": 1e9}
        for i, parent in enumerate(parents, 1)
    ]
    data = {"name": f"feeder-{count}", "buses": buses, "lines": lines, "control": {"law": "exact"}}
    for line, flow in zip(lines, steady_state(build_part(Grid, data)).lines, strict=True):
        # Lines that no supplier can relieve get more headroom, as a planner would give them.
        headroom = rng.uniform(1.1, 1.8) if flow.controllable else 2.0
        line["capacity_kw"] = round(max(abs(flow.flow_kw) * headroom, 15.0), 1)
        line["coupling_kw"] = max(50_000.0, 20 * line["capacity_kw"])
    return build_part(Grid, data)


def random_site(seed: int, most_buses: int = 14, *, by_phase: bool = False) -> Site:
    """A site full of edge cases, from a house to a medium-voltage feeder with its transformers.

    Paths, stars and bushes; every kind of device, several to a bus; idle branches; a mains connection or an
    island. Many are overloaded or outside their band, and some beyond help. `by_phase` puts most of the
    low-voltage loads and devices on one phase, and adds vector groups, thin neutrals and limits on unbalance.
    """
    rng = random.Random(f"site {seed}")
    kind = _UnbalancedBuilder if by_phase else _SiteBuilder
    builder = kind(rng, is_medium_voltage=rng.random() < 0.35, scale=10 ** rng.uniform(-0.5, 0.7))
    count = rng.randint(2, most_buses)
    shape = rng.choice(["path", "star", "bush", "bush"])
    for i in range(1, count):
        near = rng.randrange(max(0, i - 6), i) if rng.random() < 0.7 else rng.randrange(i)
        builder.add_bus(parent={"path": i - 1, "star": min(1, i - 1), "bush": near}[shape])
    is_island = rng.random() < 0.25
    if is_island:
        builder.add_forming_devices(rng.randint(1, 3))
    else:
        builder.add_mains(is_limited=rng.random() < 0.15)
    builder.size_lines(
        stress=rng.choice([0.5, 0.9, 1.2, 1.2, 1.6]), drop_pu=rng.choice([0.02, 0.06, 0.1, 0.14])
    )
    return builder.site(f"site-{seed}", limit=rng.choice([0.9, 0.9, 1.0, 0.7, 0.0]))


def random_site_feeder(count: int, seed: int = 0, *, by_phase: bool = False) -> Site:
    """A plausible medium-voltage feeder of any size, on the mains, with some lines overloaded."""
    rng = random.Random(f"feeder {seed}")
    builder = (_UnbalancedBuilder if by_phase else _SiteBuilder)(rng, is_medium_voltage=True, scale=0.3)
    for i in range(1, count):
        builder.add_bus(parent=i - 1 if rng.random() < 0.5 else rng.randrange(i))
    builder.add_mains(is_limited=False)
    builder.size_lines(stress=1.0, drop_pu=0.08)
    return builder.site(f"feeder-{count}", limit=0.9)


def random_street(seed: int, most_buses: int = 25) -> Site:
    """A plausible street behind a transformer: single-phase houses, with roofs at noon or cars at night."""
    rng = random.Random(f"street {seed}")
    is_night = rng.random() < 0.5
    count = rng.randint(min(6, most_buses), most_buses)
    buses: list[Data] = [{"id": "B0", "voltage_kv": 20}, {"id": "B1"}]
    lines: list[Data] = [
        {"from": "B0", "to": "B1", "rated_kva": rng.choice([100, 250]), "vk_percent": 4, "vkr_percent": 1.3}
    ]
    devices: list[Data] = [
        {"id": "mains", "bus": "B0", "kind": "grid", "voltage_pu": 1.0 if is_night else 1.04}
    ]
    for i in range(2, count):
        load_kw = rng.uniform(0, 3 if is_night else 1)
        phase = rng.choice(PHASES).lower()
        buses.append({"id": f"B{i}", f"load_{phase}_kw": load_kw, f"load_{phase}_kvar": 0.3 * load_kw})
        ohm_per_km, max_a = [(0.206, 200), (0.641, 100), (1.15, 63)][min(2, 3 * i // count)]
        length_km = rng.uniform(0.02, 0.09) * min(15 / count, 1.0)
        line = {"from": f"B{rng.randrange(max(1, i - 4), i)}", "to": f"B{i}", "max_a": max_a}
        lines.append(line | {"r_ohm": ohm_per_km * length_km, "x_ohm": 0.08 * length_km})
        if i == 2 or rng.random() < 0.7:
            phases = PHASES if rng.random() < 0.3 else [rng.choice(PHASES)]
            size_kw = 7.4 if len(phases) == 1 else 11.0
            car = {"kind": "load", "demand_kw": size_kw}
            roof = {
                "kind": "pv",
                "available_kw": size_kw,
                "rated_kva": size_kw / 0.9,
                "max_kvar": 0.48 * size_kw,
            }
            devices.append({"id": f"D{i}", "bus": f"B{i}", "phases": phases} | (car if is_night else roof))
    data = {"name": f"street-{seed}", "voltage_kv": 0.4, "control": {"limit": rng.choice([0.9, 1.0])}}
    return build_part(Site, data | {"buses": buses, "lines": lines, "devices": devices})


def random_unbalanced_site(seed: int, most_buses: int = 14) -> Site:
    """A plausible street on the even seeds, and a site full of edge cases on the odd ones."""
    return random_site(seed, most_buses, by_phase=True) if seed % 2 else random_street(seed, most_buses)


class _SiteBuilder:
    def __init__(self, rng: random.Random, *, is_medium_voltage: bool, scale: float) -> None:
        self._rng = rng
        self._voltage_kv = 20.0 if is_medium_voltage else 0.4
        self._scale = scale
        self._sun = rng.choice([0.0, 0.4, 0.9, 1.0])
        self._charging = rng.choice([0.0, 0.5, 1.0]) if self._sun else 1.0
        self._buses: list[Data] = [{"id": "B0"}]
        self._devices: list[Data] = []
        self._lines: list[Data] = []
        # These three have an entry for each bus.
        self._parents = [0]
        self._kv = [self._voltage_kv]
        self._wishes_kva = [0j]

    def add_bus(self, parent: int) -> None:
        rng = self._rng
        voltage_kv = 0.4 if rng.random() < 0.15 else self._kv[parent]
        bus: Data = {"id": f"B{len(self._buses)}", "voltage_kv": voltage_kv}
        self._buses.append(bus)
        self._parents.append(parent)
        self._kv.append(voltage_kv)
        self._wishes_kva.append(0j)
        size_kw = self._scale * (300 if voltage_kv > 1 else 10)
        if rng.random() < 0.65:
            bus["load_kw"] = size_kw * rng.uniform(0.1, 1)
            bus["load_kvar"] = bus["load_kw"] * rng.choice([0, 0.2, 0.33, 0.5])
            self._wishes_kva[-1] -= complex(bus["load_kw"], bus["load_kvar"])
        for kind, chance in {"pv": 0.4, "load": 0.25, "battery": 0.15, "generator": 0.05}.items():
            if rng.random() < chance:
                self._add_device(kind, bus=len(self._buses) - 1, size_kw=size_kw * rng.uniform(0.5, 3))

    def _add_device(self, kind: str, *, bus: int, size_kw: float) -> Data:
        rng = self._rng
        device: Data = {"id": f"{kind}{len(self._devices)}", "bus": f"B{bus}", "kind": kind}
        if kind == "load":
            demand_kw = size_kw * self._charging
            device |= {"demand_kw": demand_kw, "floor_kw": size_kw * rng.choice([0, 0.2, 0.4])}
            device["power_factor"] = rng.choice([1, 1, 0.95])
            wish_kw = -demand_kw
        else:
            device["rated_kva"] = size_kw * rng.choice([1, 1.1])
            device["max_kvar"] = device["rated_kva"] * rng.choice([0, 0.44, 0.44])
        if kind == "pv":
            wish_kw = device["available_kw"] = size_kw * self._sun
        if kind == "generator":
            device |= {"min_kw": size_kw * rng.choice([0, 0.3]), "max_kw": size_kw}
            wish_kw = device["schedule_kw"] = size_kw * rng.choice([0.3, 0.6, 1])
        if kind == "battery":
            device |= {"min_kw": -size_kw, "max_kw": size_kw, "capacity_kwh": 2 * size_kw}
            device["soc"] = rng.choice([0, 0.3, 0.5, 0.8, 1])
            wish_kw = 0.0
            if rng.random() < 0.3:
                wish_kw = device["schedule_kw"] = size_kw * rng.uniform(-1, 1)
        self._devices.append(device)
        self._wishes_kva[bus] += wish_kw
        return device

    def add_mains(self, *, is_limited: bool) -> None:
        mains: Data = {"id": "mains", "bus": "B0", "kind": "grid"}
        mains["voltage_pu"] = self._rng.choice([0.97, 1.0, 1.03, 1.05])
        if is_limited:
            limit_kw = 0.7 * abs(sum(self._wishes_kva).real)
            mains |= {"max_import_kw": limit_kw, "max_export_kw": limit_kw}
        self._devices.append(mains)

    def add_forming_devices(self, count: int) -> None:
        """Add grid-forming devices large enough to hold the island without control, so that it can start."""
        rng = self._rng
        deficit_kva = -sum(self._wishes_kva)
        size_kw = (1.4 * abs(deficit_kva) + 0.3 * sum(map(abs, self._wishes_kva)) + 1) / count
        for number in range(count):
            bus = rng.randrange(len(self._buses)) if number else 0
            device: Data = {"id": f"former{number}", "bus": f"B{bus}", "forming": True, "max_kw": size_kw}
            device["rated_kva"] = size_kw * (1.25 if number else 1.3) + (
                0 if number else self._unbalance_kva(0)
            )
            device["droop_kw_per_hz"] = size_kw * rng.choice([0.5, 1, 2])
            device["inertia_kw_s_per_hz"] = size_kw * rng.choice([0, 0, 0.1, 0.3])
            if deficit_kva.real > 0 and rng.random() < 0.5:
                device |= {"kind": "generator", "schedule_kw": deficit_kva.real / count}
            else:
                device |= {"kind": "battery", "min_kw": -size_kw, "capacity_kwh": 4 * size_kw}
            self._devices.append(device)
            self._wishes_kva[bus] += deficit_kva / count

    def size_lines(self, *, stress: float, drop_pu: float) -> None:
        """Add lines such that the highest loading is about `stress`, and the largest drop about `drop_pu`."""
        rng = self._rng
        flows_kva = list(self._wishes_kva)
        heights = [0] * len(flows_kva)
        for bus in range(len(flows_kva) - 1, 0, -1):
            flows_kva[self._parents[bus]] += flows_kva[bus]
            heights[self._parents[bus]] = max(heights[self._parents[bus]], heights[bus] + 1)
        for bus in range(1, len(flows_kva)):
            parent = self._parents[bus]
            voltage_kv = self._kv[bus]
            least_kva = self._scale * (300 if voltage_kv > 1 else 10)
            flow_kva = abs(flows_kva[bus]) + self._unbalance_kva(bus)
            rated_kva = max(flow_kva / (stress * rng.uniform(0.5, 1.1)), least_kva)
            start, end = rng.sample([f"B{parent}", f"B{bus}"], 2)
            line: Data = {"from": start, "to": end}
            if voltage_kv != self._kv[parent]:
                line |= {"rated_kva": rated_kva, "vk_percent": rng.choice([4, 6]), "vkr_percent": 1.1}
                line |= {"ratio": rng.choice([0.975, 1, 1.025]), "pfe_kw": rated_kva / 500, "i0_percent": 0.3}
            else:
                base_ohm = 1000 * voltage_kv**2 / rated_kva
                z_ohm = base_ohm * rng.uniform(0.3, 1.5) * drop_pu / heights[0] / stress
                angle_rad = math.atan(rng.uniform(0.4, 2) if voltage_kv > 1 else rng.uniform(0.05, 0.6))
                line |= {"r_ohm": z_ohm * math.cos(angle_rad), "x_ohm": z_ohm * math.sin(angle_rad)}
                line["max_a"] = rated_kva / (ROOT_3 * voltage_kv)
                line["c_nf"] = rng.choice([0, 3e4 / base_ohm])  # 1% of the rating
            self._lines.append(line)

    def _unbalance_kva(self, bus: int) -> float:
        """What a rating needs on top of the whole flow into this bus, because the phases differ."""
        return 0.0

    def site(self, name: str, *, limit: float) -> Site:
        data = {"name": name, "voltage_kv": self._voltage_kv, "control": {"limit": limit}}
        return build_part(Site, data | {"buses": self._buses, "lines": self._lines, "devices": self._devices})


class _UnbalancedBuilder(_SiteBuilder):
    def __init__(self, rng: random.Random, *, is_medium_voltage: bool, scale: float) -> None:
        super().__init__(rng, is_medium_voltage=is_medium_voltage, scale=scale)
        # Its own draws leave the tree, the loads and the devices as the balanced site of that seed has them.
        self._phase_rng = random.Random(repr(rng.getstate()))
        self._excesses_kva = [[0j] * 3]
        """By bus and phase, how far the wishes at and behind the bus exceed an equal share."""
        self._buses[0]["load_l1_kw"] = 0

    def add_bus(self, parent: int) -> None:
        rng = self._phase_rng
        first_device = len(self._devices)
        super().add_bus(parent)
        self._excesses_kva.append([0j] * 3)
        bus = self._buses[-1]
        if bus["voltage_kv"] > 1:
            return
        if "load_kw" in bus and rng.random() < 0.7:
            phase = rng.choice(PHASES)
            self._count(-complex(bus["load_kw"], bus["load_kvar"]), [phase])
            bus |= {f"load_{phase.lower()}_{unit}": bus.pop(f"load_{unit}") for unit in ("kw", "kvar")}
        for device in self._devices[first_device:]:
            device["phases"] = rng.sample(PHASES, rng.choice([1, 1, 1, 2, 3, 3]))
            wish_kw = device.get("available_kw", device.get("schedule_kw", -device.get("demand_kw", 0.0)))
            self._count(wish_kw, device["phases"])

    def _count(self, wish_kva: complex, phases: list[Any]) -> None:
        path = [len(self._buses) - 1]
        while path[-1]:
            path.append(self._parents[path[-1]])
        for bus in path:
            for k, share in enumerate(phase_shares(phases)):
                self._excesses_kva[bus][k] += wish_kva * (share - 1 / 3)

    def _unbalance_kva(self, bus: int) -> float:
        return 3 * max(map(abs, self._excesses_kva[bus]))

    def size_lines(self, *, stress: float, drop_pu: float) -> None:
        rng = self._phase_rng
        super().size_lines(stress=stress, drop_pu=drop_pu)
        has_unbalance_limits = rng.random() < 0.25
        for bus, line in enumerate(self._lines, 1):
            if "rated_kva" in line:
                line["vector_group"] = rng.choice(["Dyn5", "Dyn5", "Dyn11", "Yzn5", "YNyn0"])
            else:
                line["r0_ohm"] = line["r_ohm"] * rng.uniform(2, 5)
                line["x0_ohm"] = line["x_ohm"] * rng.uniform(2, 5)
                line["neutral_max_a"] = line["max_a"] * rng.choice([0.6, 1, 1, 1])
            if has_unbalance_limits and self._unbalance_kva(bus) and rng.random() < 0.3:
                line["max_unbalance_kva"] = self._unbalance_kva(bus) * rng.uniform(0.3, 0.6)
