"""What a site cannot state as its source does is fitted to the source's own operating point.

That is the reactive power of whatever holds a voltage, and the loads that depend on the voltage.
"""

from collections import defaultdict
from functools import cached_property
from typing import TYPE_CHECKING

from evengrid_grid.errors import GridError
from evengrid_importers.assembly.circuits import SiteCircuits
from evengrid_importers.assembly.energised import LivePart
from evengrid_importers.assembly.supply import SupplySource
from evengrid_importers.parsed.network import GroupedNotes, LoadModel, VoltageRegulator

if TYPE_CHECKING:
    from evengrid_importers.assembly.power_flow import SolvedFlow


class SourceOperatingPoint:
    def __init__(
        self, live: LivePart, wiring: SiteCircuits, *, sources: list[SupplySource], slack_pu: dict[int, float]
    ) -> None:
        self._live = live
        self._wiring = wiring
        self._slack_pu = slack_pu
        # In an island without mains, the forming devices find their reactive power as the site runs.
        not_held = set(slack_pu).union(*live.off_grid_islands)
        self._regulators: dict[int, list[VoltageRegulator]] = defaultdict(list)
        for regulator in live.network.regulators:
            bus = live.bus_of[regulator.node]
            if bus in live.buses and bus not in not_held:
                self._regulators[bus].append(regulator)
        self._models = {
            bus: _mean(fused.load_models)
            for bus, fused in wiring.buses.items()
            if any(map(any, fused.load_models))
        }
        self._drawn_kva = {bus: fused.load_kva for bus, fused in wiring.buses.items()}
        self._dependent_kva = dict(self._drawn_kva)
        """Each bus's voltage-dependent power, which in pandapower is all but that of its `gen` rows."""
        for source in sources:
            bus = live.bus_of[source.unit.node]
            power_kva = complex(source.p_kw, source.unit.ac.q_kvar)
            self._drawn_kva[bus] -= power_kva
            if source.unit.element.table != "gen":
                self._dependent_kva[bus] -= power_kva

    def fit(self, remarks: GroupedNotes) -> None:
        """Fit the units' reactive power, and the buses' loads and shunts, to the source's power flow."""
        if not (self._regulators or self._models):
            return
        solved = self._solved
        if not solved:
            names = [str(each.element) for found in self._regulators.values() for each in found]
            for name in names + [f"bus {self._live.ids[bus]}" for bus in self._models]:
                remarks.caveat("the file's own power flow has no solution, so these keep a fixed power", name)
            return
        for bus, regulators in self._regulators.items():
            q_kvar = solved.lacking_kva[bus].imag / len(regulators)
            for regulator in regulators:
                remarks.caveat(
                    "what holds a voltage in the file gives a fixed reactive power here: the one that holds "
                    "it at the file's own loads",
                    regulator.element,
                )
                if regulator.unit:
                    regulator.unit.ac.q_kvar += q_kvar
                else:
                    self._wiring.buses[bus].load_kva -= 1j * q_kvar
        for bus, model in self._models.items():
            remarks.caveat(
                "loads that depend on the voltage are a fixed load and a shunt, fitted at the file's voltage",
                f"bus {self._live.ids[bus]}",
            )
            # The current's share is split so that both the power and its slope are right at this voltage.
            voltage_pu = abs(solved.voltages_pu[bus])
            fixed = model.by_current * (voltage_pu / 2 - 1) - model.by_impedance
            shunted = model.by_current / (2 * voltage_pu) + model.by_impedance
            self._wiring.buses[bus].load_kva += _part(self._dependent_kva[bus], fixed)
            self._wiring.buses[bus].shunt_kva += _part(self._dependent_kva[bus], shunted)

    def currents_pu(self) -> list[float]:
        """Each link's current at its worse end, as the kVA that it carries at the nominal voltage."""
        solved = self._solved
        if not solved:
            raise GridError(
                "--headroom needs the flows, and the power flow has no solution; give --rating KW"
            )
        currents_pu = []
        for link_circuit in self._wiring.circuits:
            port = link_circuit.port.as_one()
            start_pu = solved.voltages_pu[link_circuit.link.start] / port.ratio
            end_pu = solved.voltages_pu[link_circuit.link.end]
            through_pu = (start_pu - end_pu) / port.series_pu
            at_start_pu = abs(through_pu + start_pu * port.shunt_pu / 2) / port.ratio * port.start_rated_pu
            at_end_pu = abs(through_pu - end_pu * port.shunt_pu / 2) * port.end_rated_pu
            currents_pu.append(max(at_start_pu, at_end_pu) if link_circuit.link.closed else 0.0)
        return currents_pu

    @cached_property
    def _solved(self) -> "SolvedFlow | None":
        from evengrid_importers.assembly.power_flow import solve_flow  # scipy is slow to import

        return solve_flow(
            self._wiring,
            drawn_kva=self._drawn_kva,
            dependent={
                bus: LoadModel(
                    by_current=_part(self._dependent_kva[bus], model.by_current),
                    by_impedance=_part(self._dependent_kva[bus], model.by_impedance),
                )
                for bus, model in self._models.items()
            },
            slack_pu=self._slack_pu,
            held_pu={bus: found[0].voltage_pu for bus, found in self._regulators.items()},
        )


def _mean(models: list[LoadModel]) -> LoadModel:
    """The mean of a bus's load models, unweighted as in pandapower."""
    return LoadModel(
        by_current=sum(each.by_current for each in models) / len(models),
        by_impedance=sum(each.by_impedance for each in models) / len(models),
    )


def _part(power_kva: complex, shares: complex) -> complex:
    return complex(power_kva.real * shares.real, power_kva.imag * shares.imag)
