"""Made-up sites that never stand still: named ones and seeded random ones, balanced or not."""

import random
from collections.abc import Callable, Iterable
from itertools import accumulate, count, takewhile
from typing import Any, Self

from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.site import Site

RUN_S = 150.0
HOUSE_KW = 1.0
Data = dict[str, Any]


class Street:
    """Houses along cables behind a transformer. Its methods add devices and what moves."""

    def __init__(
        self, houses: int, *, span_m: float, fuse_a: float, kva: float = 160, feeders: int = 1, seed: int = 0
    ) -> None:
        self._random = random.Random(f"street {seed}")
        self._houses = [f"house{number}" for number in range(houses)]
        self._supply: Data = {"id": "mains", "bus": "mv", "kind": "grid", "voltage_pu": 1.02}
        self._devices: list[Data] = []
        self._profiles: list[Data] = []
        self._buses: list[Data] = [{"id": "mv", "voltage_kv": 20}, {"id": "lv"}]
        self._buses += [{"id": name, "load_kw": HOUSE_KW, "load_kvar": HOUSE_KW / 5} for name in self._houses]
        self._lines: list[Data] = [
            {"from": "mv", "to": "lv", "rated_kva": kva, "vk_percent": 4, "vkr_percent": 1.2}
        ]
        for parent, name in zip(["lv"] * feeders + self._houses, self._houses, strict=False):
            cable = {"cable": "NAYY 4x150", "length_m": span_m, "fuse_a": fuse_a}
            self._lines.append({"from": parent, "to": name} | cable)

    def _of_kind(self, kind: str) -> list[Data]:
        return [each for each in self._devices if each["kind"] == kind]

    def _follow(self, times_s: Iterable[float], values: Iterable[float], **target: str) -> None:
        self._profiles.append({"times_s": list(times_s), "values": list(values), **target})

    def _times_s(self, shortest_s: float, longest_s: float) -> list[float]:
        dwells_s = (self._random.uniform(shortest_s, longest_s) for _ in count())
        return list(takewhile(lambda t_s: t_s < RUN_S, accumulate(dwells_s, initial=0.0)))

    def with_pv(self, kva: float) -> Self:
        roof = {"kind": "pv", "rated_kva": kva, "available_kw": 0.95 * kva, "max_kvar": 0.4 * kva}
        self._devices += [{"id": f"{name}-roof", "bus": name} | roof for name in self._houses]
        return self

    def with_chargers(self, kw: float) -> Self:
        charger = {"kind": "load", "demand_kw": kw, "rated_kw": kw}
        self._devices += [{"id": f"{name}-car", "bus": name} | charger for name in self._houses]
        return self

    def with_battery(self, kw: float) -> Self:
        battery = {"kind": "battery", "min_kw": -kw, "max_kw": kw, "rated_kva": kw, "capacity_kwh": 4 * kw}
        self._devices.append({"id": "battery", "bus": self._random.choice(self._houses)} | battery)
        return self

    def with_mains(self, **limits_kw: float) -> Self:
        self._supply |= limits_kw
        return self

    def as_island(self, kw: float) -> Self:
        """Put a grid-forming battery in the place of the transformer."""
        del self._buses[0], self._lines[0]
        self._supply = {
            "id": "store",
            "bus": "lv",
            "kind": "battery",
            "forming": True,
            "capacity_kwh": 10 * kw,
        }
        self._supply |= {"min_kw": -kw, "max_kw": kw, "rated_kva": 1.1 * kw, "droop_kw_per_hz": 2 * kw}
        return self

    def with_switching(self, loads: int, *, kw: float, shortest_s: float, longest_s: float) -> Self:
        for name in self._random.sample(self._houses, loads):
            times_s = self._times_s(shortest_s, longest_s)
            self._follow(times_s, (HOUSE_KW + kw * (step % 2) for step in range(len(times_s))), bus=name)
        return self

    def with_wandering(self) -> Self:
        def step(kw: float, _: float) -> float:
            return min(max(kw + self._random.gauss(0, 0.2), 0.1), 3.0)

        for name in self._houses:
            times_s = self._times_s(0.8, 1.2)
            self._follow(times_s, accumulate(times_s[1:], step, initial=HOUSE_KW), bus=name)
        return self

    def with_clouds(self) -> Self:
        """The sun swings between 30% and 95% of the ratings, and reaches each roof 0.2 s after the last."""
        times_s = [0.0]
        shares = [0.3]
        while times_s[-1] < RUN_S:
            times_s.append(times_s[-1] + self._random.uniform(5, 15))
            times_s.append(times_s[-1] + self._random.uniform(3, 6))
            shares += [shares[-1], 0.95 if shares[-1] < 0.5 else 0.3]
        for place, roof in enumerate(self._of_kind("pv")):
            self._follow(
                (t_s and t_s + 0.2 * place for t_s in times_s),
                (share * roof["rated_kva"] for share in shares),
                device=roof["id"],
                quantity="available_kw",
                between="linear",
            )
        return self

    def with_tap_steps(self) -> Self:
        times_s = self._times_s(15, 15)
        voltages_pu = (1.035 if step % 2 else 1.02 for step in range(len(times_s)))
        self._follow(times_s, voltages_pu, device="mains", quantity="voltage_pu")
        return self

    def with_all_plugging_in(self, at_s: float) -> Self:
        for car in self._of_kind("load"):
            self._follow([0, at_s], [0, car["rated_kw"]], device=car["id"], quantity="demand_kw")
        return self

    def with_cars_coming_and_going(self) -> Self:
        for car in self._of_kind("load"):
            times_s = self._times_s(10, 60)
            first = self._random.randrange(2)
            demands_kw = (car["rated_kw"] * ((first + step) % 2) for step in range(len(times_s)))
            self._follow(times_s, demands_kw, device=car["id"], quantity="demand_kw")
        return self

    def on_single_phases(self, *, three_phase: float = 0.0, **first_line: float) -> Self:
        """Put each house, with its roof and its car, on one phase. A share of them keeps all three.

        `first_line` has further keys for the cable at the head of the street.
        """
        for bus in self._buses:
            if bus["id"] in self._houses and self._random.random() >= three_phase:
                phase = self._random.choice(["l1", "l1", "l2", "l2", "l3"])
                bus |= {f"load_{phase}_kw": bus.pop("load_kw"), f"load_{phase}_kvar": bus.pop("load_kvar")}
                for device in self._devices:
                    if device["bus"] == bus["id"] and device["kind"] != "battery":
                        device["phases"] = [phase.upper()]
                for profile in self._profiles:
                    if profile.get("bus") == bus["id"]:
                        profile["quantity"] = f"load_{phase}_kw"
        next(each for each in self._lines if "cable" in each).update(first_line)
        return self

    def site(self, *, hop_ms: float = 20, limit: float = 0.9, is_slow: bool = False) -> Site:
        """If it `is_slow`, meters are read once a second and devices take 3 s."""
        devices = [each | {"response_s": 3.0 * is_slow} for each in self._devices]
        data = {
            "voltage_kv": 0.4,
            "buses": self._buses,
            "lines": self._lines,
            "devices": [self._supply, *devices],
        }
        data["control"] = {"limit": limit} | ({"interval_s": 1.0} if is_slow else {})
        data["scenario"] = {"profiles": self._profiles, "duration_s": RUN_S, "network": {"delay_ms": hop_ms}}
        return build_part(Site, data)


def _kettles(street: Street, loads: int = 4) -> Street:
    return street.with_switching(loads, kw=3, shortest_s=2, longest_s=6)


def _welders(street: Street, loads: int = 3, *, kw: float = 12) -> Street:
    return street.with_switching(loads, kw=kw, shortest_s=1, longest_s=3)


CASES: dict[str, Callable[[], Street]] = {
    "kettles": lambda: _kettles(Street(12, span_m=40, fuse_a=125).with_chargers(11)),
    "welders": lambda: _welders(Street(12, span_m=40, fuse_a=125).with_chargers(11)),
    "wandering": lambda: Street(12, span_m=70, fuse_a=250).with_pv(15).with_wandering(),
    "clouds": lambda: Street(12, span_m=70, fuse_a=160).with_pv(15).with_clouds(),
    "clouds-deep": lambda: Street(30, span_m=16, fuse_a=200, kva=400).with_pv(8).with_clouds(),
    "clouds-village": lambda: Street(40, span_m=50, fuse_a=200, kva=250, feeders=4).with_pv(10).with_clouds(),
    "tap-steps": lambda: Street(12, span_m=70, fuse_a=250).with_pv(15).with_tap_steps(),
    "no-export": lambda: _kettles(Street(6, span_m=30, fuse_a=200).with_pv(10).with_mains(max_export_kw=0)),
    "all-plug-in": lambda: (
        Street(30, span_m=16, fuse_a=200, kva=400).with_chargers(8).with_all_plugging_in(40)
    ),
    "island-kettle": lambda: (
        Street(1, span_m=200, fuse_a=100)
        .with_pv(30)
        .as_island(20)
        .with_switching(1, kw=2, shortest_s=10, longest_s=10)
    ),
}
UNBALANCED_CASES: dict[str, Callable[[], Street]] = {
    "welders-1ph": lambda: (
        Street(12, span_m=40, fuse_a=125)
        .with_chargers(7.4)
        .with_switching(3, kw=7, shortest_s=1, longest_s=3)
        .on_single_phases()
    ),
    "clouds-1ph": lambda: Street(18, span_m=50, fuse_a=160).with_pv(7).with_clouds().on_single_phases(),
    "plug-in-1ph": lambda: (
        Street(24, span_m=16, fuse_a=160, kva=400)
        .with_chargers(7.4)
        .with_all_plugging_in(40)
        .on_single_phases()
    ),
    "thin-neutral": lambda: (
        Street(12, span_m=30, fuse_a=160)
        .with_pv(7)
        .with_clouds()
        .with_chargers(7.4)
        .with_cars_coming_and_going()
        .on_single_phases(neutral_max_a=80)
    ),
    "unbalance": lambda: (
        Street(9, span_m=30, fuse_a=160)
        .with_chargers(7.4)
        .with_cars_coming_and_going()
        .on_single_phases(three_phase=0.3, max_unbalance_kva=12)
    ),
    "island-1ph": lambda: (
        _kettles(Street(6, span_m=40, fuse_a=160).with_pv(8).with_clouds(), 2)
        .as_island(45)
        .on_single_phases()
    ),
}


def random_moving_site(seed: int, *, is_unbalanced: bool = False) -> Site:
    """A street with PV, chargers or both, under one to three kinds of disturbance. A fifth are islands.

    If it `is_unbalanced`, three in four houses are on one phase, with devices and welders sized for that.
    """
    rng = random.Random(f"moving {seed}")
    houses = rng.randint(4, 14)
    feeders = rng.randint(1, 3)
    fuse_a = 10 * rng.randint(9, 20)
    street = Street(houses, span_m=rng.uniform(20, 90), fuse_a=fuse_a, feeders=feeders, seed=seed)
    # Together, the devices of one kind are about twice too much for the fuses.
    device_kw = min(fuse_a * feeders / houses * rng.uniform(0.9, 1.8), 10 if is_unbalanced else 40)
    kinds = rng.choice([["pv"], ["load"], ["pv", "load"]])
    if "pv" in kinds:
        street.with_pv(device_kw)
        if rng.random() < 0.7:
            street.with_clouds()
    if "load" in kinds:
        street.with_chargers(device_kw)
        if (draw := rng.random()) < 0.3:
            street.with_all_plugging_in(rng.uniform(35, 100))
        elif draw < 0.7:
            street.with_cars_coming_and_going()
    if rng.random() < 0.25:
        street.with_battery(device_kw)
    if (draw := rng.random()) < 0.4:
        _kettles(street, rng.randint(1, 4))
    elif draw < 0.7:
        _welders(street, rng.randint(1, 3), kw=5 if is_unbalanced else 12)
    else:
        street.with_wandering()
    if (draw := rng.random()) < 0.2:
        street.as_island(4 * houses + 45)
    elif draw < 0.4:
        street.with_tap_steps()
    elif draw < 0.6:
        street.with_mains(max_export_kw=rng.choice([0, 30]), max_import_kw=4 * houses + 45)
    if is_unbalanced:
        street.on_single_phases(three_phase=0.25)
    return street.site(
        hop_ms=rng.choice([5, 20, 100]), limit=rng.choice([0.9, 1.0]), is_slow=rng.random() < 0.25
    )
