"""Whatever is done to a site, power balances, and no device leaves its limits or its charge."""

import json
import math
import random
from contextlib import suppress

import pytest
from pytest import approx

from evengrid_broker.protocol.messages import SetPoint
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.random_grids import random_site
from evengrid_grid.schema.building import build_grid
from evengrid_plant.equipment import Refused
from tests.plant.support import perform
from tests.sites import ask, point_at, running

SPEED_UP = 3600


class Abuse:
    """Does random things to a site, and keeps its own account of the sun, the demand and the energy."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        data = grid_data(random_site(seed, most_buses=8))
        for device in data["devices"]:
            device["response_s"] = rng.choice([0, 0, 0.2])
            device["ramp_kw_per_s"] = rng.choice([None, None, device.get("rated_kva", 20)])
            if device["kind"] == "battery" and rng.random() < 0.5:
                device |= {"forming": True, "droop_kw_per_hz": device["rated_kva"]}
        self.site = build_grid(data | {"scenario": {"speed_up": SPEED_UP}})
        self.plant = running(self.site)
        self.nature_kw = {
            part.id: getattr(part, part.quantities[0])
            for part in self.site.devices
            if part.kind in ("pv", "load")
        }
        self.most_demand_kw = dict(self.nature_kw)
        self.stored_kwh = {
            part.id: part.soc * part.capacity_kwh for part in self.site.devices if part.kind == "battery"
        }
        self.deferred_kwh = {part.id: 0.0 for part in self.site.devices if part.kind == "load"}

    def disturb(self):
        rng = self.rng
        plant = self.plant
        part = rng.choice(self.site.devices)
        power = rng.uniform(-2, 2) * (part.size_kva or 10)
        what = rng.choice(["ask"] * 4 + ["nature"] * 2 + ["bus", "load", "online", "line"])
        if what == "ask":
            ask(plant, part.id, p_kw=rng.choice([None, power]), q_kvar=rng.choice([None, power, -power]))
        elif what == "bus":
            plant.asked = getattr(plant, "asked", 0) + 1
            plant.take_setpoint(part.bus, SetPoint(v=1, run=1, seq=plant.asked, setpoint_kw=power))
        elif what == "nature" and part.id in self.nature_kw:
            self.nature_kw[part.id] = abs(power)
            self.most_demand_kw[part.id] = max(self.most_demand_kw[part.id], abs(power))
            perform(plant, device=part.id, **{part.quantities[0]: abs(power)})
        elif what == "nature" and part.kind != "grid":
            perform(plant, device=part.id, schedule_kw=power)
        elif what == "load":
            bus = rng.choice(self.site.buses)
            perform(plant, bus=bus.id, load_kw=bus.load_kw * rng.choice([0, 0.5, 1, 2, 100]))
        elif what == "online":
            perform(plant, device=part.id, online=rng.random() < 0.6)
        elif what == "line":
            line = rng.choice(self.site.lines)
            with suppress(Refused):
                perform(plant, line=(line.from_bus, line.to_bus), closed=rng.random() < 0.7)

    def run_until(self, end_s):
        """Stops wherever the plant does, so that every power it has had is checked and counted."""
        plant = self.plant
        point = point_at(plant)
        while plant.now_s < end_s:
            self.check(point)
            began_s = plant.now_s
            later = point_at(plant, min(plant.due_s, end_s))
            self.count(point, hours=(plant.now_s - began_s) * SPEED_UP / 3600)
            point = later

    def count(self, point, hours):
        for part in self.site.devices:
            reading = point.devices[part.id]
            if part.kind == "battery":
                factor = 1 / part.efficiency if reading.p_kw > 0 else part.efficiency
                self.stored_kwh[part.id] -= reading.p_kw * factor * hours
            if part.kind == "load" and reading.online and part.bus not in point.dark:
                self.deferred_kwh[part.id] += (self.nature_kw[part.id] + reading.p_kw) * hours

    def check(self, point):
        json.dumps(point.as_json(), allow_nan=False)
        self.check_balance(point)
        for part in self.site.devices:
            self.check_limits(part, point.devices[part.id], is_dark=part.bus in point.dark)

    def check_balance(self, point):
        """At every bus, in both kinds of power, by Ohm's law from the lines' own figures."""
        snapshot = self.plant.snapshot()
        left_kva = {
            bus.id: 0j if bus.id in point.dark else -complex(load_kw, load_kvar)
            for bus, load_kw, load_kvar in zip(
                self.site.buses, snapshot.loads_kw, snapshot.ac.loads_kvar, strict=True
            )
        }
        for part in self.site.devices:
            left_kva[part.bus] += complex(point.devices[part.id].p_kw, point.devices[part.id].q_kvar)
        size_kva = sum(map(abs, left_kva.values())) + 1
        assert sum(left_kva.values()).real == approx(point.losses_kw, abs=1e-6 * size_kva)
        measured = self.plant.physics.engine.measure()
        for k, line in enumerate(self.site.lines):
            sent_kva = complex(measured.from_end.p_kw[k], measured.from_end.q_kvar[k])
            received_kva = -complex(measured.to_end.p_kw[k], measured.to_end.q_kvar[k])
            left_kva[line.from_bus] -= sent_kva
            left_kva[line.to_bus] += received_kva
            if not (line.is_transformer or line.c_nf):
                loss_kva = 3 * point.currents_a[k] ** 2 * complex(line.r_ohm, line.x_ohm) / 1000
                assert sent_kva - received_kva == approx(loss_kva, abs=1e-6 * size_kva)
        assert max(map(abs, left_kva.values())) < 1e-6 * size_kva

    def check_limits(self, part, reading, *, is_dark):
        slack = 1e-9 * (part.size_kva + 1)
        p_kw = reading.p_kw
        if part.kind == "battery":
            assert 0 <= reading.soc <= 1
            assert reading.soc * part.capacity_kwh == approx(
                self.stored_kwh[part.id], abs=1e-4 * part.capacity_kwh
            )
            assert (reading.soc > 0 or p_kw <= 0) and (reading.soc < 1 or p_kw >= 0)
        if part.kind == "load":
            assert reading.online or reading.deferred_kwh == 0
            assert reading.deferred_kwh + (reading.missed_kwh or 0.0) == approx(
                self.deferred_kwh[part.id], abs=1e-4 * self.most_demand_kw[part.id]
            )
        if is_dark or not reading.online:
            assert (p_kw, reading.q_kvar) == (0, 0)
        elif part.kind == "load":
            most_kw = self.most_demand_kw[part.id] if reading.deferred_kwh else self.nature_kw[part.id]
            assert min(part.floor_kw, self.nature_kw[part.id]) - slack <= -p_kw <= most_kw + slack
        elif part.kind != "grid":
            assert math.hypot(p_kw, reading.q_kvar) <= part.rated_kva + slack
            if part.max_kvar or not reading.forming:
                assert abs(reading.q_kvar) <= part.max_kvar + slack
            low_kw, high_kw = (
                (0, self.nature_kw[part.id]) if part.kind == "pv" else (part.min_kw, part.max_kw)
            )
            assert low_kw - slack <= p_kw <= high_kw + slack


def abuse(seed):
    abused = Abuse(seed)
    for _ in range(20):
        abused.disturb()
        abused.run_until(abused.plant.now_s + abused.rng.choice([0.03, 0.1, 0.4]))
    return abused


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_power_balances_and_no_device_leaves_its_limits(seed):
    assert abuse(seed).plant.now_s > 0.5
