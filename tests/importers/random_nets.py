"""Seeded radial pandapower nets, with every kind of element that a site can hold exactly."""

import copy
import random
from functools import cache

import pandapower as pp

SIZES_MW = {110.0: 8.0, 20.0: 0.6, 10.0: 0.4, 0.4: 0.015}
"""Of an element, by voltage level."""


@cache
def _empty():
    return pp.create_empty_network()


class _Grower:
    def __init__(self, seed):
        self.dice = random.Random(seed)
        self.net = copy.deepcopy(_empty())
        self.net.f_hz = self.dice.choice([50, 60])
        self.net.sn_mva = self.dice.choice([1, 100])
        self.live = []
        self.held = set()
        """Buses whose voltage is held, or that are fused to another."""

    def bus(self, kv):
        self.live.append(pp.create_bus(self.net, kv, name=self.dice.choice([None, "A", "b/c"])))
        return self.live[-1]

    def kv(self, bus):
        return self.net.bus.vn_kv[bus]

    def about(self, value):
        return value * self.dice.uniform(0.3, 1.5)

    def line(self, start, end, **more):
        ends = self.dice.sample([start, end], 2)
        km = self.about(0.08 if self.kv(start) < 1 else 2)
        keys = {"g_us_per_km": self.about(1), "df": self.dice.choice([1, 0.8])} | more
        return pp.create_line_from_parameters(
            self.net, *ends, km, self.about(0.2), self.about(0.1), self.about(250), self.about(0.3), **keys
        )

    def tap(self, sides):
        return {
            "tap_side": self.dice.choice(sides),
            "tap_pos": self.dice.randint(-2, 3),
            "tap_neutral": self.dice.randint(0, 1),
            "tap_step_percent": self.about(1.5),
            "tap_step_degree": self.dice.choice([0, 0, 20, float("nan")]),
            "tap_changer_type": self.dice.choice(["Ratio", "Ratio", "Symmetrical", None]),
        }

    def rated_kv(self, bus):
        return self.kv(bus) * self.dice.choice([1, 1, 1.025, 0.98])

    def trafo(self, high, low):
        size_mva = self.about(25 * SIZES_MW[self.kv(low)])
        keys = self.tap(["hv", "lv"]) | {
            "sn_mva": size_mva,
            "vn_hv_kv": self.rated_kv(high),
            "vn_lv_kv": self.rated_kv(low),
            "vkr_percent": self.about(0.8),
            "vk_percent": self.about(6),
            "pfe_kw": self.about(size_mva),
            "i0_percent": self.about(0.3),
            "shift_degree": self.dice.choice([0, 150]),
            "df": self.dice.choice([1, 0.9]),
            "parallel": self.dice.choice([1, 1, 2]),
        }
        for _ in range(self.dice.choice([1, 1, 2])):
            pp.create_transformer_from_parameters(self.net, high, low, **keys)

    def trafo3w(self, high):
        ends = {"hv": high, "mv": self.bus(20.0), "lv": self.bus(self.dice.choice([10.0, 20.0]))}
        keys = self.tap(list(ends)) | {"tap_at_star_point": self.dice.random() < 0.4}
        # The second has a leg of negative reactance.
        percents = self.dice.choice([(10, 10, 10), (10, 6, 18)])
        for (side, bus), percent in zip(ends.items(), percents, strict=True):
            keys |= {
                f"{side}_bus": bus,
                f"vn_{side}_kv": self.rated_kv(bus),
                f"sn_{side}_mva": 40 if side == "hv" else 25,
                f"vk_{side}_percent": percent,
                f"vkr_{side}_percent": 0.3,
            }
        pp.create_transformer3w_from_parameters(self.net, pfe_kw=20, i0_percent=0.08, **keys)

    def grow(self):
        net = self.net
        start = self.dice.choice(self.live)
        kv = self.kv(start)
        way = self.dice.choice(["line"] * 4 + ["twins", "down", "down", "same", "switch", "impedance"])
        lower = [level for level in SIZES_MW if level < kv]
        if way == "down" and kv == 110 and self.dice.random() < 0.6:
            self.trafo3w(start)
        elif way == "down" and lower:
            self.trafo(start, self.bus(self.dice.choice(lower)))
        elif way == "same":
            self.trafo(start, self.bus(kv))
        elif way == "switch":
            pp.create_switch(net, start, self.bus(kv), "b", z_ohm=self.dice.choice([0, 0.01]))
            self.held |= {start, self.live[-1]}
        elif way == "impedance":
            size_mva = 20 * SIZES_MW[kv]
            pp.create_impedance(net, start, self.bus(kv), 0.01, 0.02, size_mva, bf_pu=0.01, gt_pu=0.002)
        else:
            end = self.bus(kv)
            for _ in range(2 if way == "twins" else 1):
                self.line(start, end, parallel=self.dice.choice([1, 1, 2]))

    def tie(self):
        """Open at one end or at both, or to a bus that has no supply."""
        net = self.net
        start = self.dice.choice(self.live)
        others = [bus for bus in self.live if bus != start and self.kv(bus) == self.kv(start)]
        way = self.dice.choice(["one", "both", "off", "dark", "dead"] if others else ["dark", "dead"])
        if way in ("dark", "dead"):
            end = pp.create_bus(net, self.kv(start), in_service=way == "dark")
        else:
            end = self.dice.choice(others)
        line = self.line(start, end, in_service=way != "off")
        for bus in {"one": [end], "both": [start, end], "dark": [end]}.get(way, []):
            pp.create_switch(net, bus, line, "l", closed=False)

    def connect(self, bus):
        net = self.net
        p_mw = self.about(SIZES_MW[self.kv(bus)])
        q_mvar = p_mw * self.dice.uniform(-0.3, 0.5)
        scaling = self.dice.choice([1, 0.7])
        match self.dice.randrange(12):
            case 0 | 1:
                pp.create_sgen(net, bus, self.dice.choice([p_mw, p_mw, -p_mw / 9]), q_mvar, scaling=scaling)
            case 2:
                limits = {"min_q_mvar": -p_mw, "max_q_mvar": p_mw / 2, "max_p_mw": 2 * p_mw}
                pp.create_sgen(net, bus, p_mw, q_mvar, sn_mva=p_mw, scaling=scaling, **limits)
            case 3:
                power_mw = self.dice.choice([p_mw, -p_mw])
                soc_percent = self.dice.choice([0, 40, 100])
                pp.create_storage(net, bus, power_mw, p_mw, q_mvar, soc_percent=soc_percent, scaling=scaling)
            case 4:
                pp.create_shunt(net, bus, q_mvar, p_mw / 20, vn_kv=self.rated_kv(bus), step=2, max_step=2)
            case 5:
                pp.create_ward(net, bus, p_mw / 2, q_mvar, p_mw / 2, -q_mvar / 2)
            case 6:
                pp.create_motor(
                    net, bus, p_mw, 0.85, efficiency_percent=90, loading_percent=70, scaling=scaling
                )
            case 7:
                pp.create_load(net, bus, p_mw, q_mvar, controllable=True, min_p_mw=p_mw / 3, scaling=scaling)
            case 8:
                pp.create_asymmetric_sgen(net, bus, p_mw, p_mw / 4, 0, q_mvar, scaling=scaling)
            case _:
                pp.create_load(net, bus, p_mw, q_mvar, scaling=scaling)

    def hold_voltages(self):
        """Near those that the buses have anyway, so that the power flow keeps a solution."""
        net = self.net
        pp.runpp(net, numba=False)
        free = [bus for bus in self.live if bus not in self.held]
        for bus in self.dice.sample(free, min(len(free), self.dice.randrange(3))):
            voltage_pu = net.res_bus.vm_pu[bus] + self.dice.uniform(-1e-4, 1e-4)
            base_ohm = self.kv(bus) ** 2 / SIZES_MW[self.kv(bus)]
            if self.dice.random() < 0.7:
                pp.create_gen(net, bus, SIZES_MW[self.kv(bus)] / 10, voltage_pu)
            else:
                pp.create_xward(net, bus, 0.001, 0.001, 0.001, 0, base_ohm / 50, base_ohm / 10, voltage_pu)


def random_net(seed):
    grower = _Grower(seed)
    root = grower.bus(grower.dice.choice([110.0, 110.0, 20.0, 0.4]))
    pp.create_ext_grid(grower.net, root, vm_pu=grower.dice.uniform(0.98, 1.04))
    grower.held.add(root)
    for _ in range(grower.dice.randint(3, 10)):
        grower.grow()
    for _ in range(grower.dice.randrange(4)):
        grower.tie()
    for bus in grower.dice.choices(grower.live, k=len(grower.live) + 2):
        grower.connect(bus)
    grower.hold_voltages()
    return grower.net
