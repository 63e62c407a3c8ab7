"""One live island of a site as the newton law's problem, and a solved problem as set-points with reasons."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, cast

import numpy as np
from msgspec import structs

from evengrid.solving.steady_site import SteadySite
from evengrid_grid.arrays import Vector
from evengrid_grid.conductors import PhaseFlows
from evengrid_grid.limits import excess_kw, excess_pu, is_overloaded
from evengrid_grid.newton.multipliers import (
    Binding,
    BusMultipliers,
    LimitMultiplier,
    RootMultipliers,
    ShadowPrice,
    Yield,
    largest_multiplier,
)
from evengrid_grid.newton.problem import (
    LOADING_MARGIN,
    VOLTAGE_MARGIN_PU,
    Branch,
    BusParameters,
    DeviceConstraints,
    Exchange,
    LineMetering,
    LineParameters,
    PhaseMetering,
    RootPhases,
    branch_of,
    constraints_of,
    setpoint_for,
)
from evengrid_grid.newton.solver import IslandProblem, Iterate, Planned
from evengrid_grid.numeric import Span
from evengrid_grid.schema.circuit import Circuit
from evengrid_grid.schema.forest import Forest
from evengrid_grid.schema.parts import SiteBus
from evengrid_grid.schema.site import Site
from evengrid_grid.state import DeviceReading, DeviceSetPoint
from evengrid_plant.devices.site_device import SimulatedDevice
from evengrid_plant.engines.engine import Measurement
from evengrid_plant.equipment import Equipment

AS_PLANNED = 1e-5
"""A dispatch whose `off_plan` is below this needs no further solve."""
NEARLY_AS_PLANNED = 2e-4
"""By phase, a solve only cuts the miss to about a twentieth. So this will do if no more limits break."""
MOST_ROUNDING_MISS = 1e-3
"""A miss below this that another solve does not halve comes from rounding set-points to their bounds."""


class IslandLines:
    """An island's buses and lines. A measurement may be of one time step, or have a row for each of many."""

    def __init__(self, equipment: Equipment, forest: Forest, buses: list[int]) -> None:
        """`buses` are one of the forest's islands, which is rooted at its slack bus."""
        self.buses = buses[::-1]
        """The buses' indices in the network, children first, as the problem numbers them."""
        self.place = {bus: i for i, bus in enumerate(self.buses)}
        """Each bus's number in the problem, by its index in the network."""
        below = self.buses[:-1]
        self.parents = np.array([self.place[forest.parent[bus]] for bus in below], dtype=np.intp)
        self.uplinks = np.array([forest.uplink[bus] for bus in below], dtype=np.intp)
        self._network = equipment.network
        self.limit = self._network.control.limit or 0.0
        """The loading to keep under, or 0 for minimax."""
        self.policy = cast(Site, self._network.grid).policy
        self._below = np.array(below, dtype=np.intp)
        self._is_from_end = equipment.from_buses[self.uplinks] == self._below
        band_pu = Span(*np.array(self._network.bands_pu)[below].reshape(-1, 2).T)
        self._band_pu = self.policy.voltage_aim_pu(band_pu)
        self._describe_lines(equipment, forest)

    def _describe_lines(self, equipment: Equipment, forest: Forest) -> None:
        kv = self._network.voltages_kv
        circuits = equipment.circuits
        buses = cast(Sequence[SiteBus], self._network.buses)
        below = self.buses[:-1]
        rows = []
        rated_a = []
        far_rated_a = []
        for bus, k, is_from_end in zip(below, self.uplinks.tolist(), self._is_from_end.tolist(), strict=True):
            circuit = circuits[k]
            line = line_parameters_of(
                "",
                circuit,
                is_from_end=is_from_end,
                own_kv=kv[bus],
                far_kv=kv[forest.parent[bus]],
                by_phase=self._network.is_unbalanced,
            )
            rows.append(structs.astuple(line)[1:])
            rated_a.append(circuit.from_rated_a if is_from_end else circuit.to_rated_a)
            far_rated_a.append(circuit.to_rated_a if is_from_end else circuit.from_rated_a)
        self._far_rated_a = np.array(far_rated_a)
        names = LineParameters.__struct_fields__[1:]
        self._line = LineParameters(name="", **_columns_of(names, rows))
        is_controllable = equipment.supplying.tolist()
        for bus in below:
            is_controllable[forest.parent[bus]] |= is_controllable[bus]
        self._bus = BusParameters(
            voltage_kv=np.array(kv)[self._below],
            shunt_kw=np.array([buses[bus].shunt_kw for bus in below]),
            shunt_kvar=np.array([buses[bus].shunt_kvar for bus in below]),
            rated_a=np.array(rated_a),
            is_controllable=np.array(is_controllable)[self._below],
        )

    def are_calm(self, measured: Measurement) -> Any:
        """Whether no loading and no voltage calls for a move, at each time step. Minimax is never calm."""
        is_above = is_overloaded(measured.loading[..., self.uplinks] / (min(self.limit, 1.0) or 1.0))
        is_in_band = excess_pu(measured.voltage_pu[..., self._below], self._band_pu) == 0
        if measured.phases:
            # The limit of loading is for currents. The unbalance has its own.
            loadings = measured.phases.loadings[..., self.uplinks, :]
            currents = loadings[..., :-1].max(axis=-1) / (min(self.limit, 1.0) or 1.0)
            is_above = is_overloaded(np.maximum(currents, loadings[..., -1]))
        return (is_in_band & ~is_above).all(axis=-1) & (self.limit > 0)

    def off_plan(self, measured: Measurement, *, loading: Vector, voltage_pu: Vector) -> Any:
        """At each time step, the largest error in a planned loading, or ten times that in a voltage."""
        found = self.as_in_plans(measured)
        misses = [found.loading - loading, 10 * (found.voltage_pu - voltage_pu)]
        return np.abs(np.concatenate(misses, axis=-1)).max(axis=-1, initial=0.0)

    def broken(self, *, loading: Vector, voltage_pu: Vector) -> Any:
        """Which ratings, limits of loading and bands these values of one time step break, end to end."""
        above_limit = is_overloaded(loading / (min(self.limit, 1.0) or 1.0))
        is_outside = excess_pu(voltage_pu.reshape(-1, max(len(loading), 1)), self._band_pu) > 0
        return np.concatenate([is_overloaded(loading), above_limit, is_outside.ravel()])

    def as_in_plans(self, measured: Measurement) -> Planned:
        """The measured values of what a solve plans."""
        voltage_pu = measured.voltage_pu[..., self._below]
        if measured.phases:
            voltage_pu = np.concatenate(_by_phase(measured.phases.voltage_pu[..., self._below, :]), axis=-1)
        return Planned(loading=measured.loading[..., self.uplinks], voltage_pu=voltage_pu)

    def branches(self, measured: Measurement, *, extra_margin: float = 0.0) -> Branch:
        """`extra_margin` counts as `off_plan` does."""
        margin_pu = VOLTAGE_MARGIN_PU + extra_margin / 10
        band_pu = Span(low=self._band_pu.low + margin_pu, high=self._band_pu.high - margin_pu)
        flow = self._flow(measured)
        return branch_of(
            self._bus, self._line, flow, band_pu=band_pu, loading_margin=LOADING_MARGIN + extra_margin
        )

    def _flow(self, measured: Measurement) -> LineMetering:
        def at_own_end(name: str) -> Any:
            from_end = getattr(measured.from_end, name).take(self.uplinks, axis=-1)
            to_end = getattr(measured.to_end, name).take(self.uplinks, axis=-1)
            return np.where(self._is_from_end, from_end, to_end)

        return LineMetering(
            export_kw=at_own_end("p_kw"),
            export_kvar=at_own_end("q_kvar"),
            loading=measured.loading.take(self.uplinks, axis=-1),
            voltage_pu=measured.voltage_pu.take(self._below, axis=-1),
            phases=self._phase_flow(measured.phases) if measured.phases else None,
        )

    def _phase_flow(self, flows: PhaseFlows) -> PhaseMetering:
        is_from_end = self._is_from_end[:, None]
        from_end, to_end = (end.power_kva[..., self.uplinks, :] for end in (flows.from_end, flows.to_end))
        export_kva = np.where(is_from_end, from_end, to_end)
        from_a, to_a = (end.current_a[..., self.uplinks, :] for end in (flows.from_end, flows.to_end))
        own_a = np.where(is_from_end, from_a, to_a)
        far_a = np.where(is_from_end, to_a, from_a)
        *_, neutral, unbalance = _by_phase(flows.loadings[..., self.uplinks, :])
        return PhaseMetering(
            export_kw=_by_phase(export_kva.real),
            export_kvar=_by_phase(export_kva.imag),
            voltages_pu=_by_phase(flows.voltage_pu[..., self._below, :]),
            loadings=_by_phase(own_a / self._bus.rated_a[:, None]),
            far_loadings=_by_phase(far_a / self._far_rated_a[:, None]),
            neutral_loading=neutral,
            unbalance_loading=unbalance,
        )


class SiteIsland:
    """An island's lines and devices at one time step. Results refer to the last call of `problem`."""

    def __init__(self, equipment: Equipment, forest: Forest, buses: list[int]) -> None:
        """`buses` are one of the forest's islands, which is rooted at its slack bus."""
        self._lines = IslandLines(equipment, forest, buses)
        self.buses = self._lines.buses
        self._network = equipment.network
        self._place = self._lines.place
        self._devices = [each for each in equipment.by_id.values() if each.bus in self._place]
        sources = [each for each in self._devices if each.holds_island]
        self._slack = max(sources, key=lambda each: each.part.slack_rank)
        self.on_mains = self._slack.part.role == "grid"
        self._miss = math.inf
        self._extra_margin = 0.0

    def is_calm(self, measured: Measurement) -> bool:
        """Whether it is on the mains and within all its limits, so that no device need move."""
        mains = self._slack.reading()
        aim_kw = self._lines.policy.mains_aim_kw(Span(low=mains.min_kw, high=mains.max_kw))
        is_within = self.on_mains and not excess_kw(mains.p_kw, min_kw=aim_kw.low, max_kw=aim_kw.high)
        return is_within and bool(self._lines.are_calm(measured))

    def problem(self, measured: Measurement) -> IslandProblem | None:
        """The problem around this power flow, or None if no device can be moved."""
        self._movable: list[SimulatedDevice] = []
        self._readings: list[DeviceReading] = []
        rows = []
        shares = []
        leader_kva = 0.0
        names = [each.name for each in fields(DeviceConstraints) if each.name != "phase_shares"]
        for device in self._devices:
            reading = device.reading()
            constraints = constraints_of(
                device.nameplate,
                reading,
                on_mains=self.on_mains,
                leads=device is self._slack,
                reserve_kw=self._lines.policy.reserve_kw,
                by_phase=self._network.is_unbalanced,
            )
            if constraints:
                self._movable.append(device)
                self._readings.append(reading)
                rows.append([getattr(constraints, name) for name in names])
                shares.append(constraints.phase_shares)
                leader_kva = constraints.rated_kva if device is self._slack else leader_kva
        if not rows:
            return None
        self._branches = self._lines.branches(measured, extra_margin=self._extra_margin)
        phase_shares = _by_phase(np.array(shares)) if measured.phases else None
        return IslandProblem(
            parents=self._lines.parents,
            branches=self._branches,
            device_buses=np.array([self._place[each.bus] for each in self._movable], dtype=np.intp),
            constraints=DeviceConstraints(**_columns_of(names, rows), phase_shares=phase_shares),
            exchange=self._exchange(measured, leader_kva),
            limit=self._lines.limit,
            policy=self._lines.policy,
        )

    @property
    def device_ids(self) -> list[str]:
        """The devices of the last problem, in its order."""
        return [each.part.id for each in self._movable]

    def _exchange(self, measured: Measurement, leader_kva: float) -> Exchange:
        """`leader_kva` is the rating that the device which holds an island may use."""
        if not self.on_mains:
            kva = measured.slack_phase_kva.get(self._slack.part.id)
            if kva is None:
                return Exchange()
            phases = RootPhases(
                metered_kw=kva.real.tolist(),
                metered_kvar=kva.imag.tolist(),
                rated_kva=leader_kva,
                shares=self._slack.reading().shares,
            )
            return Exchange(phases=phases)
        mains = self._slack.reading()
        return Exchange(
            mains=self._slack.part.id,
            metered_kw=mains.p_kw,
            min_kw=mains.min_kw,
            max_kw=mains.max_kw,
            margin_kw=self._lines.policy.mains_margin_kw,
        )

    def setpoints(self, iterate: Iterate) -> dict[str, DeviceSetPoint]:
        powers = zip(
            self._readings, iterate.devices.p_kw.tolist(), iterate.devices.q_kvar.tolist(), strict=True
        )
        setpoints = [setpoint_for(reading, p_kw=p_kw, q_kvar=q_kvar) for reading, p_kw, q_kvar in powers]
        return {device.part.id: each for device, each in zip(self._movable, setpoints, strict=True)}

    def is_as_planned(self, iterate: Iterate, measured: Measurement) -> bool:
        """Whether this dispatch needs no further solve. If rounding breaks a limit, the margins grow."""
        lines = self._lines
        planned = iterate.planned()._asdict()
        last_miss = self._miss
        miss = self._miss = float(lines.off_plan(measured, **planned))
        if not AS_PLANNED <= miss < MOST_ROUNDING_MISS:
            return miss < AS_PLANNED
        is_rounding = miss > last_miss / 2
        was_broken = lines.broken(**planned)
        if (lines.broken(**lines.as_in_plans(measured)._asdict()) & ~was_broken).any():
            self._extra_margin += miss * is_rounding
            return False
        return is_rounding or bool(measured.phases and (miss < NEARLY_AS_PLANNED or was_broken.any()))

    def reasons(self, iterate: Iterate) -> tuple[list[Binding], list[Yield]]:
        """The limits that bind, and the devices that yield for them.

        As among the agents, the largest multipliers go inward, and then the shadow prices go outward.
        """
        network = self._network
        parents = self._lines.parents.tolist()
        root = RootMultipliers(iterate.root)
        multipliers: dict[int, BusMultipliers] = {}
        largest: list[LimitMultiplier | None] = [None] * len(self.buses)
        for i, result in enumerate(iterate.results(self._branches)):
            if largest[i] or result.has_binding:
                bus = self.buses[i]
                multipliers[i] = BusMultipliers(
                    result,
                    bus=network.bus_ids[bus],
                    line=network.lines[self._lines.uplinks[i]].name,
                    band_pu=network.bands_pu[bus],
                    limit=self._lines.limit,
                )
                largest[i] = largest_multiplier([largest[i], multipliers[i].largest])
                largest[parents[i]] = largest_multiplier([largest[parents[i]], largest[i]])
        prices: list[Sequence[ShadowPrice]] = [root.shadow_prices()] * len(self.buses)
        for i in reversed(range(len(parents))):
            above = prices[parents[i]]
            prices[i] = multipliers[i].shadow_prices(above, largest[i]) if i in multipliers else above
        bindings = [each for at_bus in reversed(multipliers.values()) for each in at_bus.bindings]
        return root.bindings + bindings, self._yields(iterate, prices)

    def _yields(self, iterate: Iterate, prices: list[Sequence[ShadowPrice]]) -> list[Yield]:
        powers = zip(iterate.devices.p_kw.tolist(), iterate.devices.q_kvar.tolist(), strict=True)
        yields = [
            Yield.of(device.part.id, reading, prices[self._place[device.bus]], p_kw=p_kw, q_kvar=q_kvar)
            for device, reading, (p_kw, q_kvar) in zip(self._movable, self._readings, powers, strict=True)
            if (p_kw, q_kvar) != (reading.wish_kw, reading.wish_kvar)
        ]
        return [each for each in yields if each.is_worth_telling]


def live_islands(steady: SteadySite) -> list[SiteIsland]:
    forest = steady.live_forest()
    live = [buses for buses in forest.islands if buses[0] in steady.measured.slack_buses]
    return [SiteIsland(steady.equipment, forest, buses) for buses in live]


def line_parameters_of(
    name: str, circuit: Circuit, *, is_from_end: bool, own_kv: float, far_kv: float, by_phase: bool = False
) -> LineParameters:
    """A line's pi model as seen from one end, referred to that end's voltage."""
    is_high_end = is_from_end == circuit.from_is_high
    ratio = 1 / circuit.ratio if is_high_end else circuit.ratio
    turns = far_kv / own_kv * ratio
    # The circuit is at the low end's voltage.
    factor = 1 / turns**2 if is_high_end else 1.0
    line = LineParameters(
        name=name,
        r_ohm=circuit.series_ohm.real * factor,
        x_ohm=circuit.series_ohm.imag * factor,
        g_siemens=circuit.shunt_siemens.real / factor,
        b_siemens=circuit.shunt_siemens.imag / factor,
        ratio=ratio,
        far_rated_a=(circuit.to_rated_a if is_from_end else circuit.from_rated_a) * turns,
        is_transformer=own_kv != far_kv,
    )
    if not by_phase:
        return line
    group = circuit.vector_group
    has_neutral = not group or (group.has_high_neutral if is_high_end else group.has_low_neutral)
    zero_ohm = (circuit.zero_ohm if has_neutral else circuit.series_ohm) * factor
    # A transformer's neutral and unbalance count at its low end, which the high one seldom reaches.
    is_limited = not (group and is_high_end) or group.passes_neutral
    return structs.replace(
        line,
        r0_ohm=zero_ohm.real,
        x0_ohm=zero_ohm.imag,
        neutral_rated_a=circuit.neutral_rated_a
        * (turns if is_high_end else 1.0)
        * (is_limited and has_neutral),
        max_unbalance_kva=(circuit.max_unbalance_kva or 0.0) * is_limited,
        clock=(-group.clock if is_high_end else group.clock) % 12 if group else 0,
        blocks_neutral=bool(group and not group.passes_neutral),
    )


def _by_phase(values: Any) -> list[Any]:
    """An array for each entry of the last axis."""
    return list(np.ascontiguousarray(np.moveaxis(values, -1, 0)))


def _columns_of(names: Sequence[str], rows: Sequence[Sequence[float]]) -> dict[str, Any]:
    """An array for each field, which the law's formulas take in place of a float."""
    table = np.array(rows, dtype=float).reshape(-1, len(names))
    return dict(zip(names, np.ascontiguousarray(table.T), strict=True))
