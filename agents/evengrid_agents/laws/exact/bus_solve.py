"""One bus's arithmetic in one solve, from its frozen inputs to its set-point."""

from collections.abc import Sequence

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_agents.rounds.election import TreePosition
from evengrid_broker.protocol.messages import Dispatch, Order, Report
from evengrid_grid.devices.offer import NO_OFFER, Offer
from evengrid_grid.limits import is_overloaded
from evengrid_grid.minimax.bus_sweep import BusSweep
from evengrid_grid.minimax.subtree import Balance, CutMark, ForcedFlow
from evengrid_grid.names import line_name


class ExactBusSolve:
    def __init__(
        self,
        config: AgentConfig,
        position: TreePosition,
        *,
        offer: Offer | None,
        demand_kw: float,
        present_kw: float,
    ) -> None:
        """`present_kw` is this bus's share in the sum of set-points that a cut-off part keeps."""
        self.position = position
        self.offer = offer
        self.present_kw = present_kw
        self.setpoint_kw = present_kw
        self.bottlenecks: list[str] = []
        """A description of the line to the parent for the log, if it is a bottleneck."""
        self._config = config
        self._children = position.children
        self._ramp_kw_per_s = config.supplier.ramp_kw_per_s if offer and config.supplier else None
        own = offer or NO_OFFER
        self._own_balance = Balance(
            least_kw=own.min_kw - demand_kw,
            most_kw=own.max_kw - demand_kw,
            scheduled_kw=own.wish_kw - demand_kw,
            present_kw=present_kw - demand_kw,
            droop_kw_per_hz=own.droop_kw_per_hz,
        )
        self._balance: Balance | None = None
        """The subtree's balance, which is known from the first sweep on."""
        self._held: ForcedFlow | None = None
        self._level = 0.0
        """The loading level of the last trial."""
        self._sweep = BusSweep(own, load_kw=demand_kw, capacity_kw=self._uplink_capacity_kw())

    def _uplink_capacity_kw(self) -> float | None:
        """The capacity towards the parent, or None if that line is not controllable by equation 3.4."""
        parent = self.position.parent
        peers = self.position.peers
        if not parent:
            return 0.0
        supplied_below = self.offer is not None or any(peers[name].beta for name in self._children)
        return self._config.capacities_kw[parent] if supplied_below and peers[parent].beta else None

    def answer(self, order: Order, reports: Sequence[Report], setpoint_kw: float) -> Report | None:
        """The subtree's report, or None if a child's is unusable. `setpoint_kw` is the present set-point."""
        reaches = []
        preferences = []
        balances = []
        ramps_s = []
        cut_off = bool(self.position.boundary)
        for report in reports:
            if not (report.reach and report.preference and report.balance):
                return None
            reaches.append(report.reach)
            preferences.append(report.preference)
            balances.append(report.balance)
            cut_off |= report.cut_off
            if report.ramp_s is not None:
                ramps_s.append(report.ramp_s)
        if self._ramp_kw_per_s:
            goal_kw = setpoint_kw
            if order.export_kw is not None:
                goal_kw = self._sweep.share_out(order.export_kw).setpoint_kw
            ramps_s.append(abs(goal_kw - setpoint_kw) / self._ramp_kw_per_s)
        if self._balance is None:
            self._balance = self._own_balance.plus(balances)
        self._level = order.level
        reach = self._sweep.reach(order.level, order.offset_hz, reaches)
        preference = self._sweep.prefer(preferences, [report.leeway for report in reports])
        return Report(
            solve=order.solve,
            sweep=order.sweep,
            reach=reach,
            preference=preference,
            balance=self._balance,
            cut_off=cut_off,
            ramp_s=max(ramps_s, default=None),
            leeway=self._sweep.leeway,
        )

    def pass_on(self, order: Order) -> dict[str, Order]:
        marks = self._follow(order.mark)
        if order.island and self._balance:
            self._held = self._sweep.hold(
                subtree=self._balance, island=order.island, limit=self._config.limit
            )
        exports_kw: Sequence[float | None] = [None] * len(marks)
        if order.export_kw is not None:
            exports_kw = self._sweep.share_out(order.export_kw).exports_kw
        orders = {}
        for name, mark, export_kw in zip(self._children, marks, exports_kw, strict=True):
            if self.position.peers[name].beta:  # a branch without a supplier would give the same answer again
                orders[name] = replace(order, mark=mark, export_kw=export_kw)
        return orders

    def finish(self, dispatch: Dispatch) -> dict[str, Dispatch]:
        """Set `setpoint_kw`, and return the children's dispatches."""
        shares = self._sweep.share_out(dispatch.export_kw)
        self.setpoint_kw = shares.setpoint_kw
        marks = self._follow(dispatch.mark)
        held = self._held
        parent = self.position.parent
        if held and parent:
            level = held.flow_kw / self._config.capacities_kw[parent]
            self._note_bottleneck(parent, level=level, area=held.area, below=held.below)
        return {
            name: replace(dispatch, export_kw=export_kw, mark=mark)
            for name, export_kw, mark in zip(self._children, shares.exports_kw, marks, strict=True)
        }

    def _follow(self, mark: CutMark) -> list[CutMark]:
        trace = self._sweep.follow(mark)
        parent = self.position.parent
        if trace.bounded and parent:
            self._held = None
            self._note_bottleneck(parent, level=self._level, area=trace.bounded, below=bool(trace.inside))
        return trace.marks

    def _note_bottleneck(self, parent: str, *, level: float, area: CutMark, below: bool) -> None:
        bus = self._config.bus
        text = f"line {line_name(bus, parent)} is a bottleneck at {level:.4f}"
        if is_overloaded(level):
            remedy = "load must be shed" if area == "high" else "generation must be cut"
            excess_kw = (level - 1) * self._config.capacities_kw[parent]
            text += f": {excess_kw:.4g} kW of {remedy} on the side of {bus if below else parent}"
        self.bottlenecks.append(text)
