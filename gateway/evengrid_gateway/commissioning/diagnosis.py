"""The fewest wiring faults that explain what the meters showed.

A hypothesis costs something for each meter that did not answer a step as it predicts, and a little for each
whose steady reading does not fit. The correction that saves the most is taken, until none saves anything.
"""

import itertools
import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from evengrid_gateway.commissioning.bench import Averaged, MeanReading, Readings
from evengrid_gateway.commissioning.feeder import LEAST_MISFIT_KW, Feeder, Hypothesis
from evengrid_gateway.commissioning.step_test import StepResult
from evengrid_gateway.commissioning.steps import SURE_ERRORS, Step, StepEdge, consensus

TOLERANCE = 0.3
"""A meter has answered as predicted if it is within this share of the step. Losses take part of that."""
COSTS = {"amount": 20, "sign": 10, "voltage": 10, "steady": 1, "steady kvar": 1}

MisfitKind = Literal["amount", "sign", "voltage", "steady", "steady kvar"]
FaultKind = Literal["reversed", "kvar reversed", "swapped", "other bus"]


class Misfit(NamedTuple):
    kind: MisfitKind
    entry: str
    """The meter that shows it, or for the kind "voltage" the device."""
    device: str | None = None
    """The device whose step showed it."""
    shown: float = 0.0
    expected: float = 0.0
    unit: str = "kW"


class Fault(NamedTuple):
    kind: FaultKind
    name: str
    other: str = ""
    """The other meter of a swap, or a device's true bus."""
    also: tuple[str, ...] = ()
    """Further entries whose reactive power is reversed alike."""

    def applied_to(self, wiring: Hypothesis) -> Hypothesis:
        if self.kind == "reversed":
            return replace(wiring, inverted=wiring.inverted ^ {self.name})
        if self.kind == "kvar reversed":
            return replace(wiring, kvar_inverted=wiring.kvar_inverted ^ {self.name, *self.also})
        if self.kind == "other bus":
            return replace(wiring, buses={**wiring.buses, self.name: self.other})
        exchanged = {self.name: self.other, self.other: self.name}
        meters = {line: line for line in exchanged} | dict(wiring.meters)
        return replace(wiring, meters={line: exchanged.get(entry, entry) for line, entry in meters.items()})


class FaultChoice(NamedTuple):
    faults: list[Fault]
    """The fault, or several of which any would explain the readings as well."""
    is_proven: bool
    """A step shows it, and not only the steady readings, which rest on the file's loads."""


class Diagnosis(NamedTuple):
    explanations: list[FaultChoice]
    unexplained: list[Misfit]
    wiring: Hypothesis


class Diagnoser:
    def __init__(self, feeder: Feeder, steady: Readings, results: Sequence[StepResult]) -> None:
        self._feeder = feeder
        self._steady = steady
        self._results = results

    def diagnose(self) -> Diagnosis:
        wiring = Hypothesis()
        explanations = []
        while misfits := list(self._misfits(wiring)):
            now = _cost(misfits)
            costs = {each: _cost(self._misfits(each.applied_to(wiring))) for each in self._suspects(misfits)}
            least = min(costs.values(), default=now)
            if least >= now:
                break
            best = [fault for fault, cost in costs.items() if cost == least]
            wiring = best[0].applied_to(wiring)
            cured = set(misfits).difference(self._misfits(wiring))
            # Faults that save the same by curing different readings are each a fault of their own.
            rivals = [each for each in best[1:] if _cost(self._misfits(each.applied_to(wiring))) >= least]
            explanations.append(FaultChoice([best[0], *rivals], any(each.device for each in cured)))
        return Diagnosis(explanations, misfits, wiring)

    def _suspects(self, misfits: Sequence[Misfit]) -> Iterator[Fault]:
        feeder = self._feeder
        meters = [each.name for each in feeder.branches.values() if each.name in self._steady]
        lines = [name for name in meters if name not in {part.id for part in feeder.mains.values()}]
        named = {each.entry for each in misfits}
        yield from (Fault("reversed", name) for name in meters)
        stepped = [each.device for each in self._results if each.reactive]
        yield from (Fault("kvar reversed", name) for name in stepped)
        if any(each.kind == "voltage" for each in misfits):  # all may share the other convention
            yield Fault("kvar reversed", stepped[0], also=(*stepped[1:], *meters))
        yield from (Fault("kvar reversed", name) for name in meters if name in named)
        yield from (Fault("swapped", *pair) for pair in itertools.combinations(lines, 2) if named & set(pair))
        moved = {each.device for each in misfits}
        for name, part in feeder.devices.items():
            if name in moved or (name in self._steady and not any(moved)):
                yield from (Fault("other bus", name, bus) for bus in feeder.uplinks if bus != part.bus)

    def _misfits(self, wiring: Hypothesis) -> Iterator[Misfit]:
        yield from self._steady_misfits(wiring)
        for result in self._results:
            if result.active:
                yield from self._step_misfits(result.device, result.active, wiring)
            if result.reactive:
                yield from self._step_misfits(result.device, result.reactive, wiring)
                yield from self._voltage_misfits(result.device, result.reactive, wiring)

    def _steady_misfits(self, wiring: Hypothesis) -> Iterator[Misfit]:
        feeder = self._feeder
        inflows = feeder.inflows(self._steady, wiring, trusts_meters=True)
        for bus, branch, entry in feeder.metered(self._steady, wiring):
            inflow = inflows[bus]
            shown_kw = inflow.metered_kw or 0.0
            if not inflow.fits(shown_kw):
                nearest_kw = min(inflow.expected_kw, key=lambda each: abs(each - shown_kw))
                yield Misfit("steady", entry, shown=branch.sign * shown_kw, expected=branch.sign * nearest_kw)
            stated_kvar = self._stated_kvar(bus, wiring)
            shown_kvar = wiring.sign(entry, is_kvar=True) * _kvar(self._steady[entry])
            if abs(stated_kvar) > LEAST_MISFIT_KW and branch.sign * shown_kvar / stated_kvar < -0.5:
                yield Misfit(
                    "steady kvar", entry, shown=shown_kvar, expected=branch.sign * stated_kvar, unit="kvar"
                )

    def _stated_kvar(self, top: str, wiring: Hypothesis) -> float:
        """The reactive power that the file's loads and the devices behind a bus draw."""
        feeder = self._feeder
        loads_kvar = [
            bus.load_kvar + bus.shunt_kvar for bus in feeder.site.buses if top in feeder.paths[bus.id]
        ]
        behind = [
            n for n in feeder.devices if n in self._steady and top in feeder.paths[feeder.bus_of(n, wiring)]
        ]
        return sum(loads_kvar) - sum(wiring.sign(n, is_kvar=True) * _kvar(self._steady[n]) for n in behind)

    def _step_misfits(self, device: str, step: Step, wiring: Hypothesis) -> Iterator[Misfit]:
        for bus, branch, entry in self._feeder.metered(self._steady, wiring):
            sign = wiring.sign(entry, is_kvar=step.quantity == "q_kvar")
            shown = [(edge, each) for edge in step.edges if (each := edge.change(entry, step.quantity))]
            fed = [branch.sign * self._fed_behind(bus, device, step, edge, wiring) for edge, _ in shown]
            # What the devices feed in behind a meter should be missing from its reading.
            residual, reversed_residual = (
                consensus(
                    [
                        Averaged(way * each.mean + amount, each.error)
                        for (_, each), amount in zip(shown, fed, strict=True)
                    ]
                )
                for way in (sign, -sign)
            )
            if residual and not _is_near_zero(residual, step):
                kind: MisfitKind = (
                    "sign" if reversed_residual and _is_near_zero(reversed_residual, step) else "amount"
                )
                expected = -statistics.median(fed)
                yield Misfit(kind, entry, device, expected + residual.mean, expected, step.unit)

    def _fed_behind(self, top: str, device: str, step: Step, edge: StepEdge, wiring: Hypothesis) -> float:
        """How much more the devices behind a bus delivered. Others than the tested one move too, unasked."""
        feeder = self._feeder
        total = 0.0
        for name in feeder.devices:
            if top in feeder.paths[feeder.bus_of(name, wiring)] and (
                change := edge.change(name, step.quantity)
            ):
                # The tested device goes by what it was asked, as its own sign may be wrong too.
                amount = math.copysign(change.mean, step.asked) if name == device else change.mean
                total += wiring.sign(name, is_kvar=step.quantity == "q_kvar") * amount
        return total

    def _voltage_misfits(self, device: str, step: Step, wiring: Hypothesis) -> Iterator[Misfit]:
        """Reactive power that is fed in raises the voltage, which settles its sign if the meters cannot."""
        bus = self._feeder.bus_of(device, wiring)
        kvar = wiring.sign(device, is_kvar=True) * step.asked
        expected_pu = self._feeder.shared_impedance_pu(bus, bus).imag * kvar
        rise = step.change(device, "voltage_pu")
        if (
            expected_pu
            and rise
            and abs(rise.mean) > SURE_ERRORS * rise.error
            and 0.3 < -rise.mean / expected_pu < 3
        ):
            yield Misfit("voltage", device, device)


def _is_near_zero(residual: Averaged, step: Step) -> bool:
    return abs(residual.mean) <= TOLERANCE * abs(step.asked) + SURE_ERRORS * residual.error


def _kvar(reading: MeanReading) -> float:
    return reading.q_kvar.mean if reading.q_kvar else 0.0


def _cost(misfits: Iterator[Misfit] | Sequence[Misfit]) -> int:
    return sum(COSTS[each.kind] for each in misfits)
