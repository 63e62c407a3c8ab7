"""One bus's part in one solve of the exact law, from its snapshot to its set-point."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_broker.protocol.messages import Dispatch, Order, Report
from evengrid_grid.names import line_name
from evengrid_grid.sweeps.balance import Balance, Forced
from evengrid_grid.sweeps.bus_sweep import BusSweep, Mark
from evengrid_grid.sweeps.level_search import Search


class Place(NamedTuple):
    """Where the bus stands in the tree. A solve holds only while every bus keeps its place."""

    parent: str | None
    peers: tuple[tuple[str, int, bool], ...]
    """Each neighbour in touch: its name, its run and its beta."""
    boundary: tuple[str, ...]
    """Neighbours behind closed lines that are out of touch."""


class Inputs(NamedTuple):
    demand_kw: float
    min_kw: float = 0.0
    max_kw: float = 0.0
    droop_kw_per_hz: float = 0.0


class Solve:
    """The inputs are frozen at the start, so loads that keep changing cannot keep it from ending."""

    def __init__(
        self, config: AgentConfig, order: Order, place: Place, inputs: Inputs, present_kw: float
    ) -> None:
        self.id = order.solve
        self.place = place
        self.inputs = inputs
        self.present_kw = present_kw
        self.stage: Literal["open", "dispatched", "abandoned"] = "open"
        self.broken = False
        self.children = [name for name, _, _ in place.peers if name != place.parent]
        self.order = order
        self.orders = dict.fromkeys(self.children, order)
        self.report: Report | None = None
        self.remarks: list[tuple[str, str]] = []
        self._config = config
        demand_kw, min_kw, max_kw, droop = inputs
        schedule_kw = min(max(config.supplier.p_kw if config.supplier else 0.0, min_kw), max_kw)
        self._own_balance = Balance(
            min_kw - demand_kw, max_kw - demand_kw, schedule_kw - demand_kw, present_kw - demand_kw, droop
        )
        self._balance: Balance | None = None
        self._held: Forced | None = None
        capacity_kw: float | None = 0.0
        beta = self._beta = {name: beta for name, _, beta in place.peers}
        if place.parent:
            controllable = beta[place.parent] and (droop or any(beta[name] for name in self.children))
            capacity_kw = config.capacities_kw[place.parent] if controllable else None
        self._sweep = BusSweep(min_kw, max_kw, schedule_kw, droop, demand_kw, capacity_kw)

    def gather(self, reports: Mapping[str, Report | None], setpoint_kw: float) -> Report | None:
        """Answer the present order, once every child has. `setpoint_kw` is where the supplier stands."""
        if self.report:
            return self.report
        order = self.order
        reaches = []
        preferences = []
        balances = []
        cut_off = bool(self.place.boundary)
        ramps_s = []
        for name in self.children:
            report = reports.get(name)
            if not (report and report.solve == self.id and report.sweep == self.orders[name].sweep):
                return None
            if not (report.reach and report.preference and report.balance):
                return None
            reaches.append(report.reach)
            preferences.append(report.preference)
            balances.append(report.balance)
            cut_off |= report.cut_off
            ramps_s += [] if report.ramp_s is None else [report.ramp_s]
        if (
            self.inputs.droop_kw_per_hz
            and self._config.supplier
            and (ramp := self._config.supplier.ramp_kw_per_s)
        ):
            goal_kw = setpoint_kw if order.export_kw is None else self._sweep.share_out(order.export_kw)[0]
            ramps_s.append(abs(goal_kw - setpoint_kw) / ramp)
        balance = self._balance = self._balance or self._own_balance.plus(balances)
        reach = self._sweep.reach(order.level, order.offset_hz, reaches)
        self.report = Report(
            self.id,
            order.sweep,
            reach,
            self._sweep.prefer(preferences),
            balance,
            cut_off,
            max(ramps_s, default=None),
        )
        return self.report

    def proceed(self, order: Order) -> None:
        """Take the next order. The last one must have been answered."""
        marks = self._follow(order.mark)
        if order.island and self._balance:
            self._held = self._sweep.hold(self._balance, Balance(*order.island), self._config.limit)
        self.order = order
        self.report = None
        exports_kw = (
            [None] * len(marks) if order.export_kw is None else self._sweep.share_out(order.export_kw)[1]
        )
        for name, mark, export_kw in zip(self.children, marks, exports_kw, strict=True):
            if self._beta[name]:  # a branch without a supplier would give the same answer again
                self.orders[name] = replace(order, mark=mark, export_kw=export_kw)

    def dispatch(self, dispatch: Dispatch) -> tuple[float, dict[str, Dispatch]]:
        """End the solve: this bus's set-point, and what to pass on to each child."""
        setpoint_kw, exports_kw = self._sweep.share_out(dispatch.export_kw)
        passed = zip(self.children, exports_kw, self._follow(dispatch.mark), strict=True)
        if (held := self._held) and (parent := self.place.parent):
            self._remark(parent, held.flow_kw / self._config.capacities_kw[parent], held.area, held.below)
        self.stage = "dispatched"
        return setpoint_kw, {name: Dispatch(self.id, kw, mark, dispatch.ramp_s) for name, kw, mark in passed}

    def _follow(self, mark: Mark) -> list[Mark]:
        bounded, inside, marks = self._sweep.follow(mark)
        if bounded and (parent := self.place.parent):
            self._held = None
            self._remark(parent, self.order.level, bounded, below=bool(inside))
        return marks

    def _remark(self, parent: str, level: float, area: Mark, below: bool) -> None:
        bus = self._config.bus
        text = f"line {line_name(bus, parent)} is a bottleneck at {level:.4f}"
        if level > 1:
            remedy = "load must be shed" if area == "high" else "generation must be cut"
            excess_kw = (level - 1) * self._config.capacities_kw[parent]
            text += f": {excess_kw:.4g} kW of {remedy} on the side of {bus if below else parent}"
        self.remarks.append(("bottleneck", text))


class Chair:
    """The root's extra duty in one solve: to choose each trial, and to say when it is decided."""

    def __init__(self, config: AgentConfig, start: tuple[float, float]) -> None:
        self._config = config
        self.search = Search(config.band_hz, config.limit, *start)
        self.optimum: tuple[float, float] | None = None
        """The level and the offset, before any pinning."""
        self.summary = ""
        self._decided: Dispatch | None = None

    def rule(self, report: Report) -> Order | Dispatch:
        """With ramp limits, one more sweep finds the slowest move, so that all can move in step."""
        if self._decided:
            return replace(self._decided, ramp_s=report.ramp_s or 0.0)
        ruling = self._judge(report)
        if isinstance(ruling, Order) or report.ramp_s is None:
            return ruling
        self._decided = ruling
        return Order(report.solve, report.sweep + 1, self.search.level, self.search.offset_hz, export_kw=0.0)

    def _judge(self, report: Report) -> Order | Dispatch:
        assert report.reach and report.balance
        search = self.search
        balance = Balance(*report.balance)
        if balance.droop_kw_per_hz <= 0:
            return Dispatch(report.solve, 0.0)  # no supplier is in touch
        if report.sweep == 0:
            search.begin(balance, keep_total=report.cut_off)
        trial = (search.level, search.offset_hz)
        bottlenecked = search.has_bottleneck
        verdict = search.judge(report.reach, report.preference)
        if verdict != "again":
            self.optimum = self.optimum or trial
        mark: Mark = "cut" if verdict != "again" and bottlenecked else ""
        if verdict != "done":
            island = balance if verdict == "pin" else None
            return Order(report.solve, report.sweep + 1, search.level, search.offset_hz, mark, island=island)
        level, offset_hz = self.optimum or trial
        found = f"at most the limit of {level:g}" if level == self._config.limit else f"{level:.4f}"
        sweeps = f"{report.sweep + 1} sweeps" if report.sweep else "one sweep"
        self.summary = f"solved in {sweeps}: worst loading {found}"
        if report.cut_off:
            self.summary += " in this part, with the flows to the rest left as they are"
            return Dispatch(report.solve, 0.0, mark)
        self.summary += f", frequency offset {offset_hz:+.4f} Hz"
        if shortfall_kw := balance.shortfall_kw(self._config.band_hz):
            self.summary += f"; the band cannot be kept: {abs(shortfall_kw):.4g} kW "
            self.summary += "short" if shortfall_kw > 0 else "too much"
        return Dispatch(report.solve, 0.0, mark)
