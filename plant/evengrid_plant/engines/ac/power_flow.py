"""The site's lines as a power-grid-model network. Only this file knows that library."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from power_grid_model import CalculationMethod, LoadGenType, PowerGridModel, initialize_array
from power_grid_model import ComponentType as Component
from power_grid_model import DatasetType as Dataset
from power_grid_model.errors import IterationDiverge, MaxIterationReached, SparseMatrixError  # type: ignore[attr-defined]

from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.network import Network
from evengrid_grid.schema.site import Site
from evengrid_plant.engines.engine import LineEnds

STIFF_SOURCE_VA = 1e40
"""A short-circuit power that leaves a source no impedance to speak of."""
TOLERANCE_PU = 1e-9
MOST_ITERATIONS = 40
COLLAPSED_PU = 0.35
"""A solution with a voltage below this lies past the nose of the voltage curve, where no grid runs."""
_COLUMNS: dict[Component, Any] = {
    Component.node: ["u_pu", "energized"],
    Component.generic_branch: [f"{each}_{end}" for each in "pqi" for end in ("from", "to")],
}


class Flows(NamedTuple):
    from_end: LineEnds
    to_end: LineEnds
    voltage_pu: Vector


class PowerFlow:
    """A balanced AC power flow, in which one constant-power load a bus stands for all that is there."""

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
        self._next_id = 0
        self._source_buses = sorted({network.bus_index[each.bus] for each in site.devices if each.can_form})
        voltages_v = 1000 * np.array(network.voltages_kv)
        shunted = np.flatnonzero(self._shunt_kva)
        shunt_siemens = 1000 * self._shunt_kva[shunted].conjugate() / voltages_v[shunted] ** 2
        series_ohm = np.array([each.series_ohm for each in circuits], dtype=complex)
        charging_siemens = np.array([each.shunt_siemens for each in circuits], dtype=complex)
        # Nodes come first, so that a bus's index is its id.
        parts = {Component.node: self._table(Component.node, count, u_rated=voltages_v)}
        parts[Component.generic_branch] = self._table(
            Component.generic_branch,
            len(circuits),
            from_node=np.where(self._turned, self._to_buses, self._from_buses),
            to_node=np.where(self._turned, self._from_buses, self._to_buses),
            from_status=0,
            to_status=0,
            r1=series_ohm.real,
            x1=series_ohm.imag,
            g1=charging_siemens.real,
            b1=charging_siemens.imag,
            k=[each.ratio for each in circuits],
            theta=0.0,
            sn=[1000 * each.capacity_kva for each in circuits],
        )
        parts[Component.sym_load] = self._table(
            Component.sym_load,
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
        parts[Component.shunt] = self._table(
            Component.shunt,
            len(shunted),
            node=shunted,
            status=1,
            g1=shunt_siemens.real,
            b1=shunt_siemens.imag,
        )
        self._model = PowerGridModel({kind: table for kind, table in parts.items() if len(table)})
        self._updates = {kind: _blank_update(kind, parts[kind]) for kind in parts if kind != Component.node}
        self._outputs = [kind for kind in (Component.node, Component.generic_branch) if len(parts[kind])]
        self._no_branches = initialize_array(Dataset.sym_output, Component.generic_branch, 0)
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
        branches = self._updates[Component.generic_branch]
        branches["from_status"] = np.where(self._turned, to_on, from_on)
        branches["to_status"] = np.where(self._turned, from_on, to_on)
        self._model.update(update_data={Component.generic_branch: branches})

    def solve(self, held_pu: dict[int, float], *, p_kw: Vector, q_kvar: Vector) -> Flows | None:
        """The flows, or None if there is no solution. `held_pu` has each live island's slack voltage."""
        result = self._calculate(held_pu, p_kw, q_kvar, CalculationMethod.newton_raphson)
        if result is None:
            return None
        nodes = result[Component.node]
        voltage_pu = np.ascontiguousarray(nodes["u_pu"])
        # Written so that a NaN fails it.
        if not ((voltage_pu >= COLLAPSED_PU) | (nodes["energized"] == 0)).all():
            return None
        return self._flows(result.get(Component.generic_branch, self._no_branches), voltage_pu)

    def weakest_bus(self, held_pu: dict[int, float], *, p_kw: Vector, q_kvar: Vector) -> int | None:
        """The bus whose voltage strays furthest with the loads as constant currents, which do solve."""
        result = self._calculate(held_pu, p_kw, q_kvar, CalculationMethod.linear_current)
        if result is None:
            return None
        nodes = result[Component.node]
        voltage_pu = nodes["u_pu"] * np.exp(1j * nodes["u_angle"])
        return int(np.where(nodes["energized"], np.nan_to_num(np.abs(voltage_pu - 1)), -1.0).argmax())

    def solve_each(self, held_pu: dict[int, Vector], *, p_kw: Vector, q_kvar: Vector) -> Flows:
        """Solve many time steps, each a row of every array. Voltages are NaN where no solution is found.

        This method is the faster one, and near a collapse it gives up before `solve` does.
        """
        self._hold({bus: each.item(0) for bus, each in held_pu.items()})
        update: dict[Any, Any] = {
            Component.sym_load: {"p_specified": -1000 * p_kw, "q_specified": -1000 * q_kvar}
        }
        if any(np.ptp(each) for each in held_pu.values()):
            columns = [held_pu.get(bus, np.ones(len(p_kw))) for bus in self._source_buses]
            update[Component.source] = {"u_ref": np.column_stack(columns)}
        result = self._model.calculate_power_flow(
            calculation_method=CalculationMethod.iterative_current,
            error_tolerance=TOLERANCE_PU,
            max_iterations=MOST_ITERATIONS,
            update_data=update,
            output_component_types={kind: _COLUMNS[kind] for kind in self._outputs},
            continue_on_batch_error=True,
        )
        nodes = result[Component.node]
        voltage_pu = nodes["u_pu"]
        voltage_pu[~((voltage_pu >= COLLAPSED_PU) | (nodes["energized"] == 0)).all(axis=1)] = np.nan
        if error := self._model.batch_error:
            voltage_pu[error.failed_scenarios] = np.nan
        no_branches = dict.fromkeys(_COLUMNS[Component.generic_branch], np.zeros((len(p_kw), 0)))
        return self._flows(result.get(Component.generic_branch, no_branches), voltage_pu)

    def taken_kva(self, flows: Flows, bus: int) -> Any:
        """What a bus sends into its lines and its shunt: one complex number, or one for each time step."""
        taken_kva = self._shunt_kva[bus] * flows.voltage_pu[..., bus] ** 2
        for ends, buses in ((flows.from_end, self._from_buses), (flows.to_end, self._to_buses)):
            own = buses == bus
            taken_kva = taken_kva + (ends.p_kw[..., own] + 1j * ends.q_kvar[..., own]).sum(axis=-1)
        return taken_kva

    def _hold(self, held_pu: dict[int, float]) -> None:
        if held_pu != self._held_pu:
            self._held_pu = held_pu
            sources = self._updates[Component.source]
            sources["status"] = [bus in held_pu for bus in self._source_buses]
            sources["u_ref"] = [held_pu.get(bus, 1.0) for bus in self._source_buses]
            self._model.update(update_data={Component.source: sources})

    def _calculate(
        self, held_pu: dict[int, float], p_kw: Vector, q_kvar: Vector, method: CalculationMethod
    ) -> Any:
        loads = self._updates[Component.sym_load]
        loads["p_specified"] = -1000 * p_kw
        loads["q_specified"] = -1000 * q_kvar
        self._hold(held_pu)
        self._model.update(update_data={Component.sym_load: loads})
        try:
            return self._model.calculate_power_flow(
                calculation_method=method,
                error_tolerance=TOLERANCE_PU,
                max_iterations=MOST_ITERATIONS,
                output_component_types=self._outputs,
            )
        except (IterationDiverge, MaxIterationReached, SparseMatrixError):
            return None

    def _flows(self, branches: Any, voltage_pu: Vector) -> Flows:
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


def _blank_update(kind: Component, table: Any) -> Any:
    update = initialize_array(Dataset.update, kind, len(table))
    update["id"] = table["id"]
    return update
