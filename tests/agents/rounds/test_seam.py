"""The protocol carries any arithmetic: here, one that finds the highest load in two sweeps."""

from evengrid_agents.laws.law import Decision, Law
from evengrid_agents.rounds.election import elect
from evengrid_agents.rounds.rounds import Rounds
from evengrid_broker.protocol.messages import Dispatch, Order, Report
from tests.agents.wires import Bus, Wires


class HighestLoad(Law):
    """It borrows `ramp_s` of the reports for its one number."""

    needs_sums = False

    def __init__(self, config):
        super().__init__(config)
        self.rounds = Rounds(config.bus, self)
        self.result_kw = None

    def decide(self, view):
        self.load_kw = view.meter.load_kw
        election = elect(self.config.bus, view.meter.closed, view.heard)
        sweeps = self.rounds.step(view.now_s, election, waiting=view.waiting, reading=view.meter.seq)
        return Decision(sweeps=sweeps, wake_s=self.rounds.wake_s)

    def open(self, solve):
        return Order(solve=solve, sweep=0, level=0.0, offset_hz=0.0)

    def join(self, order, position):
        self.children = position.children
        self.frozen_kw = self.load_kw
        return dict.fromkeys(self.children, order)

    def answer(self, order, reports):
        highest_kw = max([self.frozen_kw, *(report.ramp_s for report in reports)])
        return Report(solve=order.solve, sweep=order.sweep, ramp_s=highest_kw)

    def next_step(self, report):
        if report.sweep == 0:
            return Order(solve=report.solve, sweep=1, level=0.0, offset_hz=0.0)
        return Dispatch(solve=report.solve, export_kw=report.ramp_s)

    def pass_on(self, order):
        return dict.fromkeys(self.children, order)

    def finish(self, dispatch):
        self.result_kw = dispatch.export_kw
        return dict.fromkeys(self.children, dispatch)

    def is_outdated(self, now_s):
        return self.load_kw != self.frozen_kw


def test_another_arithmetic_rides_on_the_same_rounds():
    buses = {name: Bus(load_kw=load_kw) for name, load_kw in zip("ABCDE", (3, 9, 4, 1, 5), strict=True)}
    wires = Wires(buses, {"A-B": 1, "B-C": 1, "C-D": 1, "C-E": 1}, law=HighestLoad)
    wires.run()
    assert {core.law.result_kw for core in wires.cores.values()} == {9}
    wires.change("D", load_kw=12)
    wires.run()
    assert {core.law.result_kw for core in wires.cores.values()} == {12}
