"""A `State` as the Python API's operating point, whose parts go by name, and such a point as a `State`."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, cast

from msgspec import UNSET
from msgspec.structs import asdict, replace

from evengrid_grid.assess import Assessment, assess, loadings_of
from evengrid_grid.measures import measures_json
from evengrid_grid.network import Network
from evengrid_grid.numeric import clamp
from evengrid_grid.phases import CONDUCTORS, ByPhase
from evengrid_grid.schema.site import Site
from evengrid_grid.schema.steady_state import LineFlow, OperatingPoint
from evengrid_grid.state import AcState, DeviceReading, PhaseState, State, TapReading

ALL_DARK = {"worst_loading": None, "max_loading": None, "max_line": None, "frequency_offset_hz": None}
"""JSON values for a dark grid. It carries nothing, and that must not read as a good result."""


@dataclass(frozen=True)
class SitePoint(OperatingPoint):
    """A site at one instant. Loadings are of current. `setpoints_kw` and `outputs_kw` are sums by bus."""

    grid: Site = field(repr=False)
    devices: dict[str, DeviceReading]
    voltages_pu: dict[str, float]
    """Each bus's voltage, or 0 where it is dark."""
    flows_kvar: list[float]
    """The reactive power of each of `lines` at its from end, where `currents_a` is taken too."""
    currents_a: list[float]
    losses_kw: float
    dark: list[str]
    taps: dict[str, TapReading] = field(default_factory=dict, kw_only=True)
    """The automatic tap changers, by the name of their line."""
    phases: PhaseState | None = field(default=None, kw_only=True, repr=False)
    """An unbalanced site's values by phase. `voltages_pu` then has that nearest to an end of its band."""

    @cached_property
    def assessment(self) -> Assessment:
        network = Network(self.grid)
        ac = AcState(
            loadings=[line.loading for line in self.lines],
            flows_kvar=self.flows_kvar,
            currents_a=self.currents_a,
            voltages_pu=list(self.voltages_pu.values()),
            loads_kvar=[bus.load_kvar for bus in self.grid.buses],
            devices=list(self.devices.values()),
            losses_kw=self.losses_kw,
            taps=self.taps or UNSET,
            phases=self.phases or UNSET,
        )
        return assess(network, replace(_state_of(network, self, dark=set(self.dark)), ac=ac))

    @property
    def phase_voltages_pu(self) -> dict[str, ByPhase]:
        """Each bus's voltages on L1, L2 and L3. Empty for a balanced site."""
        return dict(zip(self.voltages_pu, self.phases.voltages_pu, strict=True)) if self.phases else {}

    @property
    def out_of_band(self) -> list[str]:
        """The live buses outside their voltage band, the furthest first."""
        return [self.grid.buses[bus].id for bus in self.assessment.out_of_band]

    @property
    def beyond_limits(self) -> list[str]:
        """The mains connections that import or export more than they may."""
        return [self.grid.devices[device].id for device in self.assessment.beyond_limits]

    @property
    def is_frequency_alarming(self) -> bool:
        return "frequency out" in self.assessment.verdicts

    @property
    def unrated(self) -> list[str]:
        """The closed lines that may be overloaded unseen."""
        lines = zip(self.grid.lines, self.lines, strict=True)
        return [flow.name for line, flow in lines if line.unrated and flow.closed]

    @property
    def curtailed_kw(self) -> float:
        return self.assessment.withheld_kw("pv")

    @property
    def dimmed_kw(self) -> float:
        return self.assessment.withheld_kw("load")

    @property
    def cost_per_h(self) -> float:
        """The cost of all moves from the devices' wishes, each at its device's `cost`."""
        return sum(
            [
                part.cost_per_kwh * abs(each.p_kw - each.wish_kw)
                for part, each in zip(self.grid.devices, self.devices.values(), strict=True)
                if self.voltages_pu[part.bus] and each.online and each.role != "grid"
            ],
            0.0,
        )

    @property
    def violations(self) -> list[str]:
        """All that is wrong, in words, the gravest first. Empty for a healthy site."""
        return self.assessment.violations

    def as_json(self) -> dict[str, Any]:
        data = super().as_json()
        for line, flow_kvar, current_a in zip(data["lines"], self.flows_kvar, self.currents_a, strict=True):
            line |= {"flow_kvar": flow_kvar, "current_a": current_a}
        if phases := self.phases:
            data["phase_voltages_pu"] = {bus: list(each) for bus, each in self.phase_voltages_pu.items()}
            for k, line in enumerate(data["lines"]):
                line["phase_currents_a"] = list(phases.currents_a[k])
                line["neutral_a"] = phases.neutral_a[k]
                line["conductor_loadings"] = dict(zip(CONDUCTORS, phases.loadings[k], strict=True))
                line["worst_conductor"] = self.assessment.conductor_of(k)
        if self.assessment.is_all_dark:
            data |= ALL_DARK
        return data | {
            "devices": {name: _device_json(each) for name, each in self.devices.items()},
            "voltages_pu": self.voltages_pu,
            "taps": {name: asdict(each) for name, each in self.taps.items()},
            **measures_json(self.assessment),
            "cost_per_h": self.cost_per_h,
            "out_of_band": self.out_of_band,
            "beyond_limits": self.beyond_limits,
            "unrated": self.unrated,
            "left_out": list(self.grid.left_out),
            "dark": self.dark,
            "violations": self.violations,
        }


def _device_json(reading: DeviceReading) -> dict[str, Any]:
    keys = ["kind", "online", "forming", "p_kw", "q_kvar"]
    if reading.role != "grid":
        keys += ["setpoint_kw", "setpoint_kvar", "wish_kw", "soc", "deferred_kwh"]
    data = {key: getattr(reading, key) for key in keys if getattr(reading, key) is not None}
    by_phase = {key: getattr(reading, key) for key in ("phases", "phase_kw", "phase_kvar")}
    return data | {key: list(values) for key, values in by_phase.items() if values}


def fields_of(record: Any) -> dict[str, Any]:
    """A dataclass's fields by name, to build a subclass from it. `vars` would add cached properties."""
    return {each.name: getattr(record, each.name) for each in fields(record)}


def point_of(network: Network, state: State) -> OperatingPoint:
    """A state as an operating point, which is a `SitePoint` if the state has voltages."""
    loadings = loadings_of(network, state)
    running = {bus: i for i, bus in enumerate(network.bus_ids) if state.supplying[i]}
    offsets_hz = [
        state.frequencies_hz[i] - network.frequency_hz for i in running.values() if state.energised[i]
    ]
    moves_kw = [
        each.setpoint_kw - each.wish_kw for each in state.devices if each.online and each.role != "grid"
    ]
    moves_kw += [
        state.setpoints_kw[i] - clamp(supplier.p_kw, state.min_kw[i], state.max_kw[i])
        for i, supplier in network.suppliers.items()
        if state.supplying[i] and not supplier.external
    ]
    point = OperatingPoint(
        setpoints_kw={bus: state.setpoints_kw[i] for bus, i in running.items()},
        outputs_kw={bus: state.outputs_kw[i] for bus, i in running.items()},
        lines=[
            LineFlow(
                from_bus=line.from_bus,
                to_bus=line.to_bus,
                flow_kw=state.flows_kw[k],
                capacity_kw=network.capacities_kw[k],
                loading=loadings[k],
                controllable=state.controllable[k],
                closed=state.closed[k],
            )
            for k, line in enumerate(network.lines)
        ],
        frequency_offset_hz=max(offsets_hz, key=abs, default=0.0),
        redispatch_kw=sum(map(abs, moves_kw), 0.0),
    )
    if not state.ac:
        return point
    return SitePoint(
        **fields_of(point),
        grid=cast(Site, network.grid),
        devices={part.id: reading for part, reading in zip(network.devices, state.devices, strict=True)},
        voltages_pu=dict(zip(network.bus_ids, state.voltages_pu, strict=True)),
        flows_kvar=state.ac.flows_kvar,
        currents_a=state.ac.currents_a,
        losses_kw=state.ac.losses_kw,
        taps=state.ac.taps or {},
        phases=state.phases,
        dark=[bus for bus, is_on in zip(network.bus_ids, state.energised, strict=True) if not is_on],
    )


def site_point_of(network: Network, state: State) -> SitePoint:
    """The operating point of a state that is known to have voltages."""
    return cast(SitePoint, point_of(network, state))


def assess_point(network: Network, point: OperatingPoint) -> Assessment:
    """Judge an operating point of either format, taking the loads and suppliers' limits from the network."""
    if isinstance(point, SitePoint):
        return point.assessment
    # The point may be the end of a run. An island is dark then if it lacks a supplier or serves no load.
    ids = network.bus_ids
    flowing = {line.from_bus for line in point.lines if line.flow_kw}
    dark: set[str] = set()
    for island in network.forest.islands:
        is_idle = not any(point.outputs_kw.get(ids[i]) or ids[i] in flowing for i in island)
        if island[0] not in network.suppliers or (is_idle and any(network.buses[i].load_kw for i in island)):
            dark.update(ids[i] for i in island)
    return assess(network, _state_of(network, point, dark=dark))


def _state_of(network: Network, point: OperatingPoint, *, dark: set[str]) -> State:
    ids = network.bus_ids
    suppliers = [network.suppliers.get(i) for i in range(len(ids))]
    return State(
        t_s=0.0,
        flows_kw=[line.flow_kw for line in point.lines],
        closed=[line.closed for line in point.lines],
        controllable=[line.controllable for line in point.lines],
        energised=[bus not in dark for bus in ids],
        frequencies_hz=[network.frequency_hz + point.frequency_offset_hz] * len(ids),
        loads_kw=[bus.load_kw for bus in network.buses],
        supplying=[bus in point.outputs_kw for bus in ids],
        setpoints_kw=[point.setpoints_kw.get(bus, 0.0) for bus in ids],
        outputs_kw=[point.outputs_kw.get(bus, 0.0) for bus in ids],
        min_kw=[each.min_kw if each else 0.0 for each in suppliers],
        max_kw=[each.max_kw if each else 0.0 for each in suppliers],
    )
