"""The fewest wiring faults that explain what the meters showed.

A hypothesis costs something for each meter that did not answer a step as it predicts, and a little for each
whose steady reading does not fit. The correction that saves the most is taken, until none saves anything.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from evengrid_gateway.commissioning.bench import Averaged, Reading, Readings
from evengrid_gateway.commissioning.feeder import LEAST_MISFIT_KW, Feeder, Wiring
from evengrid_gateway.commissioning.step_test import Step, StepResult

TOLERANCE = 0.3
"""A meter has answered as predicted if it is within this share of the step. Losses take part of that."""
SURE_ERRORS = 3.0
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

    def applied_to(self, wiring: Wiring) -> Wiring:
        if self.kind == "reversed":
            return replace(wiring, inverted=wiring.inverted ^ {self.name})
        if self.kind == "kvar reversed":
            return replace(wiring, kvar_inverted=wiring.kvar_inverted ^ {self.name, *self.also})
        if self.kind == "other bus":
            return replace(wiring, buses={**wiring.buses, self.name: self.other})
        exchanged = {self.name: self.other, self.other: self.name}
        meters = {line: line for line in exchanged} | dict(wiring.meters)
        return replace(wiring, meters={line: exchanged.get(entry, entry) for line, entry in meters.items()})


class Explanation(NamedTuple):
    faults: list[Fault]
    """The fault, or several of which any would explain the readings as well."""
    is_proven: bool
    """A step shows it, and not only the steady readings, which rest on the file's loads."""


class Diagnosis(NamedTuple):
    explanations: list[Explanation]
    unexplained: list[Misfit]
    wiring: Wiring


class Edge(NamedTuple):
    """One of a step's two changes, turned so that both go the way that was asked."""

    start: Readings
    end: Readings

    def change(self, name: str, quantity: str) -> Averaged | None:
        start, end = (getattr(each.get(name), quantity, None) for each in self)
        return Averaged(end.mean - start.mean, error=start.error + end.error) if start and end else None


def edges_of(step: Step) -> tuple[Edge, Edge]:
    return Edge(step.before, step.during), Edge(step.after, step.before_return)


class Diagnoser:
    def __init__(self, feeder: Feeder, steady: Readings, results: Sequence[StepResult]) -> None:
        self._feeder = feeder
        self._steady = steady
        self._results = results

    def diagnose(self) -> Diagnosis:
        wiring = Wiring()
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
            explanations.append(Explanation([best[0], *rivals], any(each.device for each in cured)))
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

    def _misfits(self, wiring: Wiring) -> Iterator[Misfit]:
        yield from self._steady_misfits(wiring)
        for result in self._results:
            if result.active:
                yield from self._step_misfits(result.device, result.active, "p_kw", wiring)
            if result.reactive:
                yield from self._step_misfits(result.device, result.reactive, "q_kvar", wiring)
                yield from self._voltage_misfits(result.device, result.reactive, wiring)

    def _steady_misfits(self, wiring: Wiring) -> Iterator[Misfit]:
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

    def _stated_kvar(self, top: str, wiring: Wiring) -> float:
        """The reactive power that the file's loads and the devices behind a bus draw."""
        feeder = self._feeder
        loads_kvar = [
            bus.load_kvar + bus.shunt_kvar for bus in feeder.site.buses if top in feeder.paths[bus.id]
        ]
        behind = [
            n for n in feeder.devices if n in self._steady and top in feeder.paths[feeder.bus_of(n, wiring)]
        ]
        return sum(loads_kvar) - sum(wiring.sign(n, is_kvar=True) * _kvar(self._steady[n]) for n in behind)

    def _step_misfits(self, device: str, step: Step, quantity: str, wiring: Wiring) -> Iterator[Misfit]:
        """A load that changes meanwhile spoils one edge, so a meter is at fault only if both say so."""
        for bus, branch, entry in self._feeder.metered(self._steady, wiring):
            sign = wiring.sign(entry, is_kvar=quantity == "q_kvar")
            found = []
            for edge in edges_of(step):
                shown = edge.change(entry, quantity)
                expected = -branch.sign * self._fed_behind(bus, device, step, edge, quantity, wiring)
                tolerance = TOLERANCE * abs(step.asked) + SURE_ERRORS * (shown.error if shown else 0.0)
                if not shown or abs(sign * shown.mean - expected) <= tolerance:
                    break
                kind: MisfitKind = "sign" if abs(sign * shown.mean + expected) <= tolerance else "amount"
                unit = "kW" if quantity == "p_kw" else "kvar"
                found.append(Misfit(kind, entry, device, sign * shown.mean, expected, unit))
            else:
                yield min(found, key=lambda each: COSTS[each.kind])

    def _fed_behind(
        self, top: str, device: str, step: Step, edge: Edge, quantity: str, wiring: Wiring
    ) -> float:
        """How much more the devices behind a bus delivered. Others than the tested one move too, unasked."""
        feeder = self._feeder
        total = 0.0
        for name in feeder.devices:
            if top in feeder.paths[feeder.bus_of(name, wiring)] and (change := edge.change(name, quantity)):
                # The tested device goes by what it was asked, as its own sign may be wrong too.
                amount = abs(change.mean) * step.asked / abs(step.asked) if name == device else change.mean
                total += wiring.sign(name, is_kvar=quantity == "q_kvar") * amount
        return total

    def _voltage_misfits(self, device: str, step: Step, wiring: Wiring) -> Iterator[Misfit]:
        """Reactive power that is fed in raises the voltage, which settles its sign if the meters cannot."""
        bus = self._feeder.bus_of(device, wiring)
        kvar = wiring.sign(device, is_kvar=True) * step.asked
        expected_pu = self._feeder.shared_impedance_pu(bus, bus).imag * kvar
        changes = [edge.change(device, "voltage_pu") for edge in edges_of(step)]
        if expected_pu and all(
            each and 0.3 < -each.mean / expected_pu < 3 and abs(each.mean) > SURE_ERRORS * each.error
            for each in changes
        ):
            yield Misfit("voltage", device, device)


def _kvar(reading: Reading) -> float:
    return reading.q_kvar.mean if reading.q_kvar else 0.0


def _cost(misfits: Iterator[Misfit] | Sequence[Misfit]) -> int:
    return sum(COSTS[each.kind] for each in misfits)
