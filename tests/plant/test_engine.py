"""An engine other than the swing model: meters, relays and the record must need only its measurement."""

import numpy as np
from pytest import approx

from evengrid_grid.schema.building import build_grid
from evengrid_plant.core import Plant
from evengrid_plant.engines.engine import Collapse, LineEnds, Measurement
from tests.harness import supplier
from tests.plant.support import perform


class LossyLine:
    """One line from bus 0 to bus 1, rated 10 kW. It loses a fifth, and collapses above 20 kW."""

    at_rest = True
    delivered_kw = 0.0

    def start_steady(self, island, wiring, injections):
        if len(island) > 1 and -injections.p_kw[1] > 20:
            raise Collapse("limits", bus=0, reason="too much for the lossy line")

    def rewire(self, wiring):
        self.wiring = wiring

    def inject(self, injections, *, jump):
        self.delivered_kw = -injections.p_kw[1] if self.wiring.energised[1] else 0.0
        if self.delivered_kw > 20:
            raise Collapse("limits", bus=0, reason="too much for the lossy line")

    def advance(self, span_s):
        yield span_s

    def measure(self):
        def end(p_kw):
            return LineEnds(p_kw=np.array([p_kw]), q_kvar=np.zeros(1), current_pu=np.array([abs(p_kw) / 10]))

        return Measurement(
            from_end=end(self.delivered_kw / 0.8),
            to_end=end(-self.delivered_kw),
            voltage_pu=self.wiring.energised * 1.0,
            offset_hz=np.zeros(2),
        )


def lossy_plant(load_kw, **more):
    buses = [{"id": "S", "supplier": supplier(10)}, {"id": "L", "load_kw": load_kw}]
    lines = [{"from": "S", "to": "L", "capacity_kw": 10, "coupling_kw": 900}]
    plant = Plant(build_grid({"buses": buses, "lines": lines} | more), engine=LossyLine())
    plant.start()
    return plant


def test_each_meter_shows_its_own_end_and_the_worse_end_is_scored():
    plant = lossy_plant(9)
    plant.advance(2)
    meters = dict(plant.read_meters(2))
    assert (meters["S"].flows_kw, meters["L"].flows_kw) == ({"L": 11.25}, {"S": -9})
    assert meters["S"].output_kw == 11.25
    state = plant.summary()
    assert (state.worst_uncontrollable_loading, state.uncontrollable_overloaded_s) == approx((1.125, 2))


def test_the_relay_acts_on_the_worse_end():
    plant = lossy_plant(9, relay={})
    plant.advance(2.38)
    assert plant.summary().dark == []
    plant.advance(2.44)  # 0.3 s / (1.125 - 1)
    assert plant.summary().dark == ["L"]


def test_an_engine_gives_its_own_reason_for_a_collapse():
    plant = lossy_plant(5)
    perform(plant, bus="L", load_kw=25)
    assert [notice.text for notice in plant.notices[1:]] == ["too much for the lossy line", "dark: S, L"]
    perform(plant, bus="L", load_kw=5)
    plant.advance(1.1)
    assert plant.summary().dark == []
