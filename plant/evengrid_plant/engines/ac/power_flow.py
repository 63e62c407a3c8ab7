"""The site's lines as a power-grid-model network. Only this file and `branches` know that library."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from power_grid_model import CalculationMethod, LoadGenType, PowerGridModel, initialize_array
from power_grid_model import ComponentType as Component
from power_grid_model import DatasetType as Dataset
from power_grid_model.errors import IterationDiverge, MaxIterationReached, SparseMatrixError  # type: ignore[attr-defined]

from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.conductors import ConductorLimits, PhaseEnds, PhaseFlows
from evengrid_grid.network import Network
from evengrid_grid.phases import NOMINAL_PHASORS
from evengrid_grid.schema.circuit import ROOT_3
from evengrid_grid.schema.forest import grow_forest
from evengrid_grid.schema.phase_checks import buses_without_neutral
from evengrid_grid.schema.site import Site
from evengrid_plant.engines.ac.branches import branches_of
from evengrid_plant.engines.engine import LineEnds

STIFF_SOURCE_VA = 1e40
"""A short-circuit power that leaves a source no impedance to speak of."""
TOLERANCE_PU = 1e-9
MOST_ITERATIONS = 40
COLLAPSED_PU = 0.35
"""A solution with a voltage below this lies past the nose of the voltage curve, where no grid runs."""
EARTHING_PU = 100.0
"""The zero-sequence admittance that earths a section without a neutral, on the base of its transformer."""
_BRANCH_COLUMNS = [f"{each}_{end}" for each in "pqi" for end in ("from", "to")]


class Flows(NamedTuple):
    from_end: LineEnds
    to_end: LineEnds
    voltage_pu: Vector
    phases: PhaseFlows | None = None


class PowerFlow:
    """An AC power flow, in which one constant-power load a bus stands for all that is there.

    On an unbalanced site it has three phases, and the powers that it takes have a last axis by phase.
    """

    def __init__(self, network: Network, tap_positions: Sequence[float] = ()) -> None:
        """The library cannot change a branch's ratio, so other tap positions take another power flow."""
        site = cast(Site, network.grid)
        circuits = network.circuits_at(tap_positions)
        ends = np.array(network.line_ends, dtype=np.intp).reshape(-1, 2)
        count = len(site.buses)
        self._from_buses: Indices = ends[:, 0]
        self._to_buses: Indices = ends[:, 1]
        self._from_rated_a: Vector = np.array([each.from_rated_a for each in circuits])
        self._to_rated_a: Vector = np.array([each.to_rated_a for each in circuits])
        # The library has a branch's ratio at its from end, so a transformer may have to be turned round.
        self._turned: Flags = np.array([not each.from_is_high for each in circuits], dtype=bool)
        self._from_stays: Flags = np.array(
            [line.breaker_at == line.to_bus for line in site.lines], dtype=bool
        )
        self._to_stays: Flags = np.array(
            [line.breaker_at == line.from_bus for line in site.lines], dtype=bool
        )
        self._shunt_kva = np.array([complex(bus.shunt_kw, bus.shunt_kvar) for bus in site.buses])
        self._network = network
        self._next_id = 0
        self._source_buses = sorted({network.bus_index[each.bus] for each in site.devices if each.can_form})
        voltages_v = 1000 * np.array(network.voltages_kv)
        shunted = np.flatnonzero(self._shunt_kva)
        shunt_siemens = 1000 * self._shunt_kva[shunted].conjugate() / voltages_v[shunted] ** 2
        self._limits = ConductorLimits(network) if network.is_unbalanced else None
        self._phase_kv: Vector = np.array(network.voltages_kv)[:, None] / ROOT_3
        self._load = Component.asym_load if network.is_unbalanced else Component.sym_load
        # Nodes come first, so that a bus's index is its id.
        parts = {Component.node: self._table(Component.node, count, u_rated=voltages_v)}
        self._lines_of: dict[Component, Indices] = {}
        for kind, (lines, columns) in branches_of(network, circuits).items():
            self._lines_of[kind] = lines
            parts[kind] = self._table(
                kind,
                len(lines),
                from_node=np.where(self._turned, self._to_buses, self._from_buses)[lines],
                to_node=np.where(self._turned, self._from_buses, self._to_buses)[lines],
                from_status=0,
                to_status=0,
                **columns,
            )
        parts[self._load] = self._table(
            self._load,
            count,
            node=np.arange(count),
            status=1,
            type=LoadGenType.const_power,
            p_specified=0.0,
            q_specified=0.0,
        )
        parts[Component.source] = self._table(
            Component.source,
            len(self._source_buses),
            node=self._source_buses,
            status=0,
            u_ref=1.0,
            sk=STIFF_SOURCE_VA,
        )
        earthing_siemens = {
            bus: EARTHING_PU * 1000 * circuit.capacity_kva / voltages_v[bus] ** 2
            for circuit, both_ends in zip(circuits, network.line_ends, strict=True)
            for bus in (both_ends if circuit.vector_group and network.is_unbalanced else ())
        }
        self._earthed_buses = list(earthing_siemens)
        positive_siemens = np.append(shunt_siemens, [0.0] * len(earthing_siemens))
        parts[Component.shunt] = self._table(
            Component.shunt,
            len(positive_siemens),
            node=[*shunted, *earthing_siemens],
            status=1,
            g1=positive_siemens.real,
            b1=positive_siemens.imag,
            g0=[*shunt_siemens.real, *earthing_siemens.values()],
            b0=positive_siemens.imag,
        )
        self._model = PowerGridModel({kind: table for kind, table in parts.items() if len(table)})
        self._updates: dict[Component, Any] = {
            kind: _blank_update(kind, parts[kind]) for kind in parts if kind != Component.node
        }
        node_columns = ["u_pu", "energized", "u_angle"] if network.is_unbalanced else ["u_pu", "energized"]
        self._outputs: dict[Component, Any] = dict.fromkeys(self._lines_of, _BRANCH_COLUMNS)
        self._outputs[Component.node] = node_columns
        self._closed: Flags | None = None
        self._held_pu: dict[int, float] = {}

    def _table(self, kind: Component, count: int, **columns: Any) -> Any:
        table = initialize_array(Dataset.input, kind, count)
        table["id"] = np.arange(self._next_id, self._next_id + count)
        self._next_id += count
        for name, values in columns.items():
            table[name] = values
        return table

    def switch(self, closed: Flags) -> None:
        if not len(closed) or (self._closed is not None and np.array_equal(closed, self._closed)):
            return
        self._closed = closed.copy()
        from_on = closed | self._from_stays
        to_on = closed | self._to_stays
        for kind, lines in self._lines_of.items():
            branches = self._updates[kind]
            branches["from_status"] = np.where(self._turned, to_on, from_on)[lines]
            branches["to_status"] = np.where(self._turned, from_on, to_on)[lines]
            self._model.update(update_data={kind: branches})
        self._earth()

    def solve(self, held_pu: dict[int, float], *, p_kw: Vector, q_kvar: Vector) -> Flows | None:
        """The flows, or None if there is no solution. `held_pu` has each live island's slack voltage."""
        result = self._calculate(held_pu, p_kw, q_kvar, CalculationMethod.newton_raphson)
        if result is None:
            return None
        nodes = result[Component.node]
        return self._flows(result, np.ascontiguousarray(nodes["u_pu"])) if self._is_sound(nodes) else None

    def weakest_bus(self, held_pu: dict[int, float], *, p_kw: Vector, q_kvar: Vector) -> int | None:
        """The bus whose voltage strays furthest with the loads as constant currents, which do solve."""
        result = self._calculate(held_pu, p_kw, q_kvar, CalculationMethod.linear_current)
        if result is None:
            return None
        nodes = result[Component.node]
        if self._limits:
            strays_pu = np.abs(nodes["u_pu"] - 1).max(axis=-1)
        else:
            strays_pu = np.abs(nodes["u_pu"] * np.exp(1j * nodes["u_angle"]) - 1)
        return int(np.where(nodes["energized"], np.nan_to_num(strays_pu), -1.0).argmax())

    def solve_each(self, held_pu: dict[int, Vector], *, p_kw: Vector, q_kvar: Vector) -> Flows:
        """Solve many time steps, each a row of every array. Voltages are NaN where no solution is found.

        This method is the faster one, and near a collapse it gives up before `solve` does.
        """
        self._hold({bus: each.item(0) for bus, each in held_pu.items()})
        update: dict[Any, Any] = {self._load: {"p_specified": -1000 * p_kw, "q_specified": -1000 * q_kvar}}
        if any(np.ptp(each) for each in held_pu.values()):
            columns = [held_pu.get(bus, np.ones(len(p_kw))) for bus in self._source_buses]
            update[Component.source] = {"u_ref": np.column_stack(columns)}
        result = self._model.calculate_power_flow(
            symmetric=not self._limits,
            calculation_method=CalculationMethod.iterative_current,
            error_tolerance=TOLERANCE_PU,
            max_iterations=MOST_ITERATIONS,
            update_data=update,
            output_component_types=self._outputs,
            continue_on_batch_error=True,
        )
        nodes = result[Component.node]
        voltage_pu = nodes["u_pu"]
        voltage_pu[~self._is_sound(nodes)] = np.nan
        if error := self._model.batch_error:
            voltage_pu[error.failed_scenarios] = np.nan
        return self._flows(result, voltage_pu)

    def taken_kva(self, flows: Flows, bus: int) -> Any:
        """What a bus sends into its lines and its shunt: one complex number, or one for each time step."""
        if flows.phases:
            return self.taken_by_phase_kva(flows.phases, bus).sum(axis=-1)
        taken_kva = self._shunt_kva[bus] * flows.voltage_pu[..., bus] ** 2
        for ends, buses in ((flows.from_end, self._from_buses), (flows.to_end, self._to_buses)):
            own = buses == bus
            taken_kva = taken_kva + (ends.p_kw[..., own] + 1j * ends.q_kvar[..., own]).sum(axis=-1)
        return taken_kva

    def taken_by_phase_kva(self, flows: PhaseFlows, bus: int) -> Any:
        """As `taken_kva`, with a last axis by phase."""
        taken_kva = self._shunt_kva[bus] / 3 * flows.voltage_pu[..., bus, :] ** 2
        for ends, buses in ((flows.from_end, self._from_buses), (flows.to_end, self._to_buses)):
            taken_kva = taken_kva + ends.power_kva[..., buses == bus, :].sum(axis=-2)
        return taken_kva

    def _is_sound(self, nodes: Any) -> Any:
        """Whether no live bus has collapsed, or that for each time step. A NaN fails it."""
        lowest_pu = nodes["u_pu"].min(axis=-1) if self._limits else nodes["u_pu"]
        return ((lowest_pu >= COLLAPSED_PU) | (nodes["energized"] == 0)).all(axis=-1)

    def _hold(self, held_pu: dict[int, float]) -> None:
        if held_pu != self._held_pu:
            are_other_sources = held_pu.keys() != self._held_pu.keys()
            self._held_pu = held_pu
            if are_other_sources:
                self._earth()
            sources = self._updates[Component.source]
            sources["status"] = [bus in held_pu for bus in self._source_buses]
            sources["u_ref"] = [held_pu.get(bus, 1.0) for bus in self._source_buses]
            self._model.update(update_data={Component.source: sources})

    def _earth(self) -> None:
        """Earth the zero sequence of each section that has no neutral, at the transformer that feeds it.

        Nothing else fixes its star point. The library's loads have no delta, and would move that at will.
        """
        if not self._earthed_buses or self._closed is None:
            return
        network = self._network
        lines = [(k, *ends) for k, ends in enumerate(network.line_ends) if self._closed[k]]
        forest = grow_forest(lines, [bus in self._held_pu for bus in range(len(network.buses))])
        floating = buses_without_neutral(cast(Site, network.grid), forest)
        shunts = self._updates[Component.shunt]
        shunts["status"][-len(self._earthed_buses) :] = [
            bus in floating and network.circuits[forest.uplink[bus]].vector_group is not None
            for bus in self._earthed_buses
        ]
        self._model.update(update_data={Component.shunt: shunts})

    def _calculate(
        self, held_pu: dict[int, float], p_kw: Vector, q_kvar: Vector, method: CalculationMethod
    ) -> Any:
        loads = self._updates[self._load]
        loads["p_specified"] = -1000 * p_kw
        loads["q_specified"] = -1000 * q_kvar
        self._hold(held_pu)
        self._model.update(update_data={self._load: loads})
        try:
            return self._model.calculate_power_flow(
                symmetric=not self._limits,
                calculation_method=method,
                error_tolerance=TOLERANCE_PU,
                max_iterations=MOST_ITERATIONS,
                output_component_types=list(self._outputs),
            )
        except (IterationDiverge, MaxIterationReached, SparseMatrixError):
            return None

    def _flows(self, result: Any, voltage_pu: Vector) -> Flows:
        if self._limits:
            return self._flows_by_phase(result, voltage_pu, self._limits)
        branches = result.get(Component.generic_branch)
        if branches is None:
            branches = dict.fromkeys(_BRANCH_COLUMNS, np.zeros((*voltage_pu.shape[:-1], 0)))
        return Flows(
            from_end=self._ends(branches, own="from", other="to", rated_a=self._from_rated_a),
            to_end=self._ends(branches, own="to", other="from", rated_a=self._to_rated_a),
            voltage_pu=voltage_pu,
        )

    def _ends(self, branches: Any, *, own: str, other: str, rated_a: Vector) -> LineEnds:
        def column(prefix: str) -> Vector:
            values: Vector = np.where(
                self._turned, branches[f"{prefix}_{other}"], branches[f"{prefix}_{own}"]
            )
            return values

        return LineEnds(p_kw=column("p") / 1000, q_kvar=column("q") / 1000, current_pu=column("i") / rated_a)

    def _flows_by_phase(self, result: Any, voltage_pu: Vector, limits: ConductorLimits) -> Flows:
        phasors_pu = voltage_pu * np.exp(1j * result[Component.node]["u_angle"])
        # A dark bus has no power either, so any voltage gives its current of 0.
        phasors_kv = np.where(voltage_pu > 0, phasors_pu * self._phase_kv, 1.0)

        def at_end(*, own: str, other: str, buses: Indices) -> PhaseEnds:
            power_kva = np.zeros((*voltage_pu.shape[:-2], len(buses), 3), dtype=complex)
            for kind, lines in self._lines_of.items():
                branches = result[kind]
                own_va, other_va = (branches[f"p_{end}"] + 1j * branches[f"q_{end}"] for end in (own, other))
                power_kva[..., lines, :] = np.where(self._turned[lines, None], other_va, own_va) / 1000
            conjugate_a = power_kva / phasors_kv[..., buses, :]
            return PhaseEnds(
                power_kva=power_kva, current_a=np.abs(conjugate_a), neutral_a=np.abs(conjugate_a.sum(axis=-1))
            )

        from_end = at_end(own="from", other="to", buses=self._from_buses)
        to_end = at_end(own="to", other="from", buses=self._to_buses)
        positive_pu = np.abs(phasors_pu @ np.conj(NOMINAL_PHASORS))
        negative_pu = np.abs(phasors_pu @ np.array(NOMINAL_PHASORS))
        phases = PhaseFlows(
            from_end=from_end,
            to_end=to_end,
            voltage_pu=voltage_pu,
            loadings=limits.loadings(from_end, to_end),
            unbalance_factor=negative_pu / np.where(positive_pu > 0, positive_pu, 1.0),
        )
        return Flows(
            from_end=_all_phases(from_end, self._from_rated_a),
            to_end=_all_phases(to_end, self._to_rated_a),
            voltage_pu=limits.critical_pu(voltage_pu),
            phases=phases,
        )


def _all_phases(ends: PhaseEnds, rated_a: Vector) -> LineEnds:
    power_kva = ends.power_kva.sum(axis=-1)
    return LineEnds(
        p_kw=power_kva.real, q_kvar=power_kva.imag, current_pu=ends.current_a.max(axis=-1) / rated_a
    )


def _blank_update(kind: Component, table: Any) -> Any:
    update = initialize_array(Dataset.update, kind, len(table))
    update["id"] = table["id"]
    return update
