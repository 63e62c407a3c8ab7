"""The static check: whether the readings imply a load that the site's file rules out, and who is suspect."""

from collections.abc import Iterator, Mapping, Set

from evengrid_gateway.bus import RealBus
from evengrid_gateway.by_phase import kva_by_phase
from evengrid_gateway.estimation import BusSample, Samples, StateEstimate, StateEstimator
from evengrid_grid.notes import listed
from evengrid_grid.phases import PHASES, phase_shares


class BalanceCheck:
    def __init__(self, buses: Mapping[str, RealBus], estimator: StateEstimator) -> None:
        self._buses = buses
        self._estimator = estimator

    def failing(self, samples: Samples, estimate: StateEstimate, *, proven: Set[str]) -> set[str]:
        """Returns the buses whose readings do not add up. `proven` are those whose meter has followed a move.

        A load far above the file's may be real, and then needs control most. So it counts only if a meter's
        other sign explains it, and the meter is unproven or the load overloads its line.
        """
        buses = self._buses.values()
        ruled_out = {bus.id for bus in buses if bus.is_load_ruled_out(estimate)}
        excessive = {
            bus.id
            for bus in buses
            if bus.is_load_above_file(estimate, times=2)
            and (bus.id not in proven or bus.overload_sign(estimate))
        }
        return ruled_out | {bus for bus in excessive if any(self._explanations(samples, estimate, {bus}))}

    def advice(self, samples: Samples, estimate: StateEstimate, failing: Set[str]) -> str:
        """Names each sign that alone would explain the failing buses, or else all that is read at them."""
        if explanations := list(self._explanations(samples, estimate, failing)):
            return f"suspect: {' or '.join(explanations[:4])}"
        near = self._joined_by_estimates(estimate, failing)
        meters = [each.line.name for each in samples.meters if near & {each.line.from_bus, each.line.to_bus}]
        devices = [name for name, each in samples.devices.items() if each.bus in near]
        suspects = [f"the meter of {listed(meters, 8)}"] * bool(meters) + [listed(devices, 8)] * bool(devices)
        return (
            f"suspect: the address, sign or bus of {', or of '.join(suspects)}; or the file lacks a load_kw"
        )

    def _joined_by_estimates(self, estimate: StateEstimate, buses: Set[str]) -> set[str]:
        """Adds the buses from which an error may have been carried over along lines without a meter."""
        joined = set(buses)
        ends = [{each.line.from_bus, each.line.to_bus} for each in estimate.estimated]
        while more := {bus for both in ends if both & joined for bus in both - joined}:
            joined |= more
        return joined

    def _explanations(self, samples: Samples, estimate: StateEstimate, failing: Set[str]) -> Iterator[str]:
        near = self._joined_by_estimates(estimate, failing)
        sound = [
            bus for bus in self._buses.values() if bus.id in failing or not bus.is_load_ruled_out(estimate)
        ]
        for name, changed in _with_one_key_changed(samples, near):
            trial = self._estimator.estimate(*changed)
            is_within_file = not any(self._buses[bus].is_load_above_file(trial) for bus in failing)
            if is_within_file and not any(bus.is_load_ruled_out(trial) for bus in sound):
                yield name


def _with_one_key_changed(samples: Samples, buses: Set[str]) -> Iterator[tuple[str, Samples]]:
    """Yields the samples as they would be with each other sign or phase at these buses, in words."""
    for branch, sample in samples.meters.items():
        if buses & {branch.line.from_bus, branch.line.to_bus}:
            for fault, changed in _inversions(sample):
                meters = {**samples.meters, branch: changed}
                yield f"the meter of {branch.line.name} {fault}", samples._replace(meters=meters)
    for name, sample in samples.devices.items():
        if sample.bus in buses:
            for fault, changed in (*_inversions(sample), *_other_phases(sample)):
                yield f"{name} {fault}", samples._replace(devices={**samples.devices, name: changed})


def _inversions(given: BusSample) -> Iterator[tuple[str, BusSample]]:
    sample = given.sample
    phases_kva = given.phases_kva
    inverted = given._replace(
        sample=sample.signed(kw=-1, kvar=-1),
        delivered_kva=-given.delivered_kva,
        phases_kva=phases_kva and kva_by_phase([-each for each in phases_kva]),
    )
    yield "has the wrong sign (`invert`)", inverted
    if sample.q_kvar:
        conjugate = given._replace(
            sample=sample.signed(kw=1, kvar=-1),
            delivered_kva=given.delivered_kva.conjugate(),
            phases_kva=phases_kva and kva_by_phase([each.conjugate() for each in phases_kva]),
        )
        yield "has the wrong sign of reactive power (`invert_kvar`)", conjugate


def _other_phases(given: BusSample) -> Iterator[tuple[str, BusSample]]:
    for phase in PHASES if given.phases_kva else ():
        moved_kva = kva_by_phase([share * given.delivered_kva for share in phase_shares([phase])])
        yield f"is on {phase} (`phases`)", given._replace(phases_kva=moved_kva)
