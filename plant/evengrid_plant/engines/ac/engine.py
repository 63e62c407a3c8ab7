"""The AC power flow as an engine.

The library takes one slack source an island, which delivers whatever the rest leaves. Where forming devices
share the load, the losses are found by iteration, until the slack has nothing left to deliver but
its own share. On an unbalanced site the slack holds a balanced voltage, and so takes all of the unbalance.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np

from evengrid_grid.arrays import Indices, Vector
from evengrid_grid.conductors import PhaseEnds, PhaseFlows, Phasors
from evengrid_grid.network import Network
from evengrid_grid.phases import CONDUCTORS, PHASES
from evengrid_plant.engines.ac.power_flow import Flows, PowerFlow
from evengrid_plant.engines.ac.sharing import ROUNDING, DroopShares, LiveIsland, setpoint_kva
from evengrid_plant.engines.engine import (
    Collapse,
    GridFormingSource,
    Injections,
    LineEnds,
    Measurement,
    SwitchState,
)

BALANCED = 1e-9
"""An island is balanced within this share of its forming devices' ratings."""
MOST_ROUNDS = 200
KEPT_POWER_FLOWS = 32
"""The power flows of this many sets of tap positions are kept for use again."""
SETTLED_HZ = 1e-7
FURTHEST_OFFSET = 0.2
"""No device runs further from the nominal frequency than this share of it."""
STRAY_SHARE = 0.01
"""The share of a source's rating that the cables' charging may take on a phase that it is not wired to."""


class AcEngine:
    _flow: PowerFlow

    def __init__(self, network: Network) -> None:
        count = len(network.buses)
        idle: Vector = np.zeros(len(network.lines))
        nothing = LineEnds(p_kw=idle, q_kvar=idle, current_pu=idle)
        self._network = network
        self._flow_at = lru_cache(KEPT_POWER_FLOWS)(partial(PowerFlow, network))
        self._offset_hz: Vector = np.zeros(count)
        self._dark = Measurement(
            from_end=nothing,
            to_end=nothing,
            voltage_pu=np.zeros(count),
            offset_hz=np.zeros(count),
            phases=_dark_phases(network) if network.is_unbalanced else None,
        )
        self._measurement = self._dark
        self._live_buses: list[Indices] = []
        """The buses of each live island."""
        self._island_of: Indices = np.zeros(count, dtype=np.intp)
        self._islands: list[LiveIsland] = []
        self._losses_kva: dict[str, complex] = {}
        """Each island's last losses by the name of its slack, as the first guess of the next."""
        self._injections = Injections(p_kw=np.zeros(count), q_kvar=np.zeros(count))
        self.at_rest = True

    def measure(self) -> Measurement:
        return self._measurement

    def start_steady(self, island: list[int], switching: SwitchState, injections: Injections) -> None:
        inside = set(island)
        sources = [each for each in injections.sources if each.bus in inside]
        alone = LiveIsland(np.array(island), sources, injections, offset_hz=0.0)
        self._switch(switching)
        self._solve([alone], injections, step_s=math.inf)
        self._offset_hz[island] = alone.offset_hz

    def _switch(self, switching: SwitchState) -> None:
        self._flow = self._flow_at(switching.tap_positions)
        self._flow.switch(switching.closed)

    def rewire(self, switching: SwitchState) -> None:
        self._switch(switching)
        self._live_buses = [
            np.array(buses) for buses in switching.forest.islands if switching.energised[buses[0]]
        ]
        self._island_of.fill(-1)
        for number, buses in enumerate(self._live_buses):
            self._island_of[buses] = number
        self._offset_hz[~switching.energised] = 0.0
        self._losses_kva = {}

    def inject(self, injections: Injections, *, jump: bool) -> None:
        sources: dict[int, list[GridFormingSource]] = defaultdict(list)
        for source in injections.sources:
            sources[self._island_of.item(source.bus)].append(source)
        self._injections = injections
        self._islands = []
        for number, buses in enumerate(self._live_buses):
            island = LiveIsland(buses, sources[number], injections, self._common_offset_hz(sources[number]))
            island.losses_kva = self._losses_kva.get(island.slack.name, 0j)
            self._islands.append(island)
        self._step(0.0)

    def advance(self, span_s: float) -> Iterator[float]:
        yield span_s  # the flows hold until the end of the step, as they do for the devices' energy
        if not self.at_rest:
            self._step(span_s)
            yield 0.0

    def _common_offset_hz(self, sources: list[GridFormingSource]) -> float:
        """The sources' frequency, weighted by inertia, at which islands meet that have just been joined."""
        inertia = sum(each.inertia_kw_s_per_hz for each in sources)
        weighted = sum(each.inertia_kw_s_per_hz * self._offset_hz.item(each.bus) for each in sources)
        return weighted / inertia if inertia else 0.0

    def _step(self, step_s: float) -> None:
        self._measurement = self._solve(self._islands, self._injections, step_s=step_s)
        self._offset_hz = self._measurement.offset_hz.copy()
        formed = [island for island in self._islands if island.sources]
        self._losses_kva = {island.slack.name: island.losses_kva for island in formed}
        self.at_rest = all(
            abs(island.shares(math.inf).offset_hz - island.offset_hz) < SETTLED_HZ for island in formed
        )

    def _solve(self, islands: list[LiveIsland], injections: Injections, *, step_s: float) -> Measurement:
        """Solve the power flow, moving each island's frequency on by `step_s`. Raises `Collapse`."""
        if not islands:
            return self._dark
        formed = [island for island in islands if island.sources]
        for _ in range(MOST_ROUNDS):
            shares = {island: island.shares(step_s) for island in formed}
            shared = _with_shares(injections, shares)
            flows = self._flow.solve(_slack_voltages_pu(islands), **_powers(shared))
            if flows is None:
                raise self._first_without_solution(islands, shared, shares)
            errors_kva = {
                island: self._left_kva(island, flows, shared) - island.unmet_kva(shares[island])
                for island in formed
            }
            unbalanced = [each for each in formed if abs(errors_kva[each]) > BALANCED * each.size_kva]
            if not unbalanced:
                return self._measured(islands, flows, shared, shares)
            for island in unbalanced:
                island.losses_kva += errors_kva[island]
        raise self._voltage_collapse(unbalanced[0], shared)

    def _left_kva(self, island: LiveIsland, flows: Flows, injections: Injections) -> complex:
        """What the island's slack delivers, beyond the injection of its bus."""
        bus = island.slack.bus
        taken_kva = complex(self._flow.taken_kva(flows, bus))
        return taken_kva - complex(injections.p_kw[bus], injections.q_kvar[bus])

    def _measured(
        self,
        islands: list[LiveIsland],
        flows: Flows,
        injections: Injections,
        shares: dict[LiveIsland, DroopShares],
    ) -> Measurement:
        for island, found in shares.items():
            self._check(island, found)
        slack_phase_kva = {
            island.slack.name: self._slack_phase_kva(island, flows.phases, injections, shares.get(island))
            for island in islands
            if flows.phases
        }
        offset_hz = np.zeros(len(flows.voltage_pu))
        formed_kva: dict[str, complex] = {}
        for island in islands:
            if island in shares:
                island.offset_hz = offset_hz[island.buses] = shares[island].offset_hz
                names = [each.name for each in island.sources]
                formed_kva |= dict(zip(names, shares[island].powers_kva, strict=True))
            else:
                formed_kva[island.slack.name] = self._left_kva(island, flows, injections)
        return Measurement(
            from_end=flows.from_end,
            to_end=flows.to_end,
            voltage_pu=flows.voltage_pu,
            offset_hz=offset_hz,
            formed_kva=formed_kva,
            slack_buses=frozenset(_slack_voltages_pu(islands)),
            phases=flows.phases,
            slack_phase_kva=slack_phase_kva,
        )

    def _slack_phase_kva(
        self, island: LiveIsland, flows: PhaseFlows, injections: Injections, shares: DroopShares | None
    ) -> Phasors:
        """What the island's slack delivers on each phase. Raises `Collapse` if that is beyond its rating."""
        slack = island.slack
        assert injections.phase_kva is not None
        powers_kva: Phasors = (
            self._flow.taken_by_phase_kva(flows, slack.bus) - injections.phase_kva[slack.bus]
        )
        if shares is None:
            return powers_kva
        powers_kva += shares.powers_kva[island.sources.index(slack)] * np.array(slack.shares)
        for phase, power_kva, share in zip(PHASES, powers_kva, slack.shares, strict=True):
            if abs(power_kva) > ((share or STRAY_SHARE) + ROUNDING) * slack.rated_kva:
                reason = (
                    f"too much {'load' if power_kva.real > 0 else 'supply'} on {phase}: the island needs "
                    f"{abs(power_kva):.1f} kVA there, and {slack.name} can give {share * slack.rated_kva:.1f}"
                )
                raise Collapse("limits", bus=slack.bus, reason=reason)
        return powers_kva

    def _check(self, island: LiveIsland, shares: DroopShares) -> None:
        nominal_hz = self._network.frequency_hz
        fault = shares.fault
        if not fault and abs(shares.offset_hz) > FURTHEST_OFFSET * nominal_hz:
            frequency_hz = nominal_hz + shares.offset_hz
            fault = f"the droops of the island of {island.slack.name} would take it to {frequency_hz:.1f} Hz"
        if fault:
            raise Collapse("limits", bus=island.slack.bus, reason=fault)

    def _first_without_solution(
        self, islands: list[LiveIsland], injections: Injections, shares: dict[LiveIsland, DroopShares]
    ) -> Collapse:
        """The collapse of the first island that fails by itself, since the library does not name it."""
        for island in islands[:-1]:
            if self._flow.solve(_slack_voltages_pu([island]), **_powers(injections)) is None:
                break
        else:
            island = islands[-1]
        if island in shares and (fault := shares[island].fault):
            return Collapse("limits", bus=island.slack.bus, reason=fault)
        return self._voltage_collapse(island, injections)

    def _voltage_collapse(self, island: LiveIsland, injections: Injections) -> Collapse:
        bus = self._flow.weakest_bus(_slack_voltages_pu([island]), **_powers(injections))
        where = f", worst at {self._network.bus_ids[bus]}" if bus is not None else ""
        reason = f"voltage collapse{where}: the lines cannot carry this power at any voltage"
        return Collapse("voltage", bus=island.slack.bus, reason=reason)


def _slack_voltages_pu(islands: list[LiveIsland]) -> dict[int, float]:
    return {island.slack.bus: island.slack.voltage_pu for island in islands}


def _powers(injections: Injections) -> dict[str, Vector]:
    """The injections as the power flow takes them."""
    if injections.phase_kva is None:
        return {"p_kw": injections.p_kw, "q_kvar": injections.q_kvar}
    return {"p_kw": injections.phase_kva.real, "q_kvar": injections.phase_kva.imag}


def _dark_phases(network: Network) -> PhaseFlows:
    by_line = (len(network.lines), len(PHASES))
    nothing = PhaseEnds(
        power_kva=np.zeros(by_line, dtype=complex),
        current_a=np.zeros(by_line),
        neutral_a=np.zeros(len(network.lines)),
    )
    return PhaseFlows(
        from_end=nothing,
        to_end=nothing,
        voltage_pu=np.zeros((len(network.buses), len(PHASES))),
        loadings=np.zeros((len(network.lines), len(CONDUCTORS))),
        unbalance_factor=np.zeros(len(network.buses)),
    )


def _with_shares(injections: Injections, shares: dict[LiveIsland, DroopShares]) -> Injections:
    """The injections with what each forming device delivers in place of its set-point."""
    if not shares:
        return injections
    p_kw = injections.p_kw.copy()
    q_kvar = injections.q_kvar.copy()
    phase_kva = None if injections.phase_kva is None else injections.phase_kva.copy()
    for island, found in shares.items():
        for source, power_kva in zip(island.sources, found.powers_kva, strict=True):
            beyond_kva = power_kva - setpoint_kva(source)
            p_kw[source.bus] += beyond_kva.real
            q_kvar[source.bus] += beyond_kva.imag
            if phase_kva is not None:
                phase_kva[source.bus] += beyond_kva * np.array(source.shares)
    return Injections(p_kw=p_kw, q_kvar=q_kvar, phase_kva=phase_kva)
