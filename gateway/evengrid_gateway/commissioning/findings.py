"""What a commissioning has found, in words, and the changes to the site's file that follow from it."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from evengrid_gateway.commissioning.bench import POLL_S, Bench, Readings
from evengrid_gateway.commissioning.diagnosis import Diagnoser, Fault, FaultChoice, Misfit
from evengrid_gateway.commissioning.feeder import LEAST_MISFIT_KW, Feeder, Infeed
from evengrid_gateway.commissioning.headroom import Headroom
from evengrid_gateway.commissioning.step_test import StepResult
from evengrid_gateway.commissioning.steps import SURE_ERRORS, Step, StepEdge
from evengrid_gateway.entries import SunSpecEntry
from evengrid_gateway.readings import Asleep
from evengrid_grid.devices.charger import Charger
from evengrid_grid.notes import listed
from evengrid_grid.phases import PHASES

ONE_PHASE = 1.25
"""No phase's current changes by this many times a balanced step's, unless the step is on fewer phases."""


class Change(NamedTuple):
    """A key to set in a line or a device, or with `entry` in that entry of it."""

    name: str
    key: str
    value: Any
    entry: str | None = None


@dataclass
class WiringReport:
    devices: dict[str, list[str]] = field(default_factory=dict)
    """What each device's test showed."""
    outside_limits: list[str] = field(default_factory=list)
    """The lines and voltages that read beyond a limit before anything was moved."""
    faults: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    swaps: list[tuple[str, str]] = field(default_factory=list)
    """The pairs of lines whose entries are to be exchanged, after the changes."""


class Examiner:
    def __init__(self, bench: Bench, feeder: Feeder, steady: Readings) -> None:
        self._bench = bench
        self._feeder = feeder
        self._steady = steady
        self._meters = [each.name for each in feeder.branches.values()]
        self._found = WiringReport()

    def findings(self, results: Sequence[StepResult]) -> WiringReport:
        found = self._found
        headroom = Headroom(self._feeder, self._bench, self._steady)
        found.outside_limits = [each.text for each in headroom.violations(self._steady)]
        for name, why in self._bench.silent.items():
            (found.unchecked if isinstance(why, Asleep) else found.faults).append(
                f"{name} has no reading: {why}"
            )
        diagnosis = Diagnoser(self._feeder, self._steady, results).diagnose()
        for explanation in diagnosis.explanations:
            self._explain(explanation)
        found.faults += map(_misfit_text, diagnosis.unexplained)
        answered: set[str] = set()
        for result in results:
            found.devices[result.device] = list(self._examine(result))
            answered.update(self._answers(result.active) if result.active else ())
        unproven = [
            entry
            for _, _, entry in self._feeder.metered(self._steady, diagnosis.wiring)
            if entry not in answered
        ]
        if unproven:
            found.unchecked.append(
                f"no step passed through {listed(unproven, 8)}, so only the file's loads vouch for them; "
                "switch a load on behind each, and watch its arrow"
            )
        return found

    def _explain(self, explanation: FaultChoice) -> None:
        found = self._found
        text = ", or else ".join(map(_fault_text, explanation.faults[:4]))
        doubt = (
            "" if explanation.is_proven else "; no step shows this, and the file's loads may be wrong instead"
        )
        found.faults.append(text + doubt)
        if len(explanation.faults) > 1:
            return
        (fault,) = explanation.faults
        if fault.kind == "swapped":
            found.swaps.append((fault.name, fault.other))
        elif fault.kind == "other bus":
            found.changes.append(Change(fault.name, "bus", fault.other))
        else:
            for name in (fault.name, *fault.also):
                self._toggle(name, "invert" if fault.kind == "reversed" else "invert_kvar")

    def _toggle(self, name: str, key: str) -> None:
        entry = self._bench.drivers[name].point_map.reader
        self._found.changes.append(Change(name, key, not getattr(entry, key), entry.key))

    def _examine(self, result: StepResult) -> Iterator[str]:
        """Yields the account of one device's test, and notes its faults."""
        found = self._found
        name = result.device
        part = self._feeder.devices[name]
        reading = self._steady.get(name)
        usual = {"pv": 1, "generator": 1, "load": -1}.get(part.role, 0)
        if reading and usual * reading.p_kw.mean < -LEAST_MISFIT_KW - 0.02 * part.size_kva:
            found.faults.append(f"{name} is read with the wrong sign")
            self._toggle(name, "invert")
        if result.failure:
            found.faults.append(f"{name}: {result.failure}")
            yield result.failure
        if result.skipped:
            found.unchecked.append(f"{name}: {result.skipped}")
            yield f"not tested: {result.skipped}"
        if step := result.active:
            yield f"a step of {step.asked:+.1f} kW took {result.response_s:.1f} s"
            yield self._answer_text(name, step)
            self._check_own_sign(name, step)
            self._check_phases(name, step)
            if (result.response_s or 0.0) > 1.25 * part.response_s + POLL_S:
                found.faults.append(
                    f"{name} takes {result.response_s:.1f} s to answer, not {part.response_s:g} s"
                )
                found.changes.append(Change(name, "response_s", math.ceil(result.response_s or 0.0)))
            if step := result.reactive:
                yield f"to a step of {step.asked:+.1f} kvar, {self._answer_text(name, step)}"
                self._check_own_sign(name, step)
            elif result.reactive_remark:
                found.unchecked.append(f"{name}'s reactive power: {result.reactive_remark}")
            yield self._timer_text(result)
        if result.not_restored:
            found.faults.append(f"{name} could NOT be put back: {result.not_restored}")
        elif result.was_written and isinstance(part, Charger):
            yield "its earlier profiles cannot be read, so it is left at its fallback"
        elif result.left_limit_kw is not None:
            yield f"its earlier limit cannot be read, so it is left at {result.left_limit_kw:.1f} kW at most"
        elif result.was_written:
            yield "put back as it was found"

    def _answers(self, step: Step) -> dict[str, float]:
        """The change at each meter that has surely answered."""
        changes = {name: step.change(name) for name in self._meters}
        return {
            name: each.mean
            for name, each in changes.items()
            if each and abs(each.mean) > max(abs(step.asked) / 4, SURE_ERRORS * each.error)
        }

    def _answer_text(self, name: str, step: Step) -> str:
        if unclear := step.unclear(self._meters):
            self._found.unchecked.append(
                f"{name}: other changes blur its {step.asked:+.1f} {step.unit} at {listed(unclear, 8)}"
            )
        phases = self._phases(step) if step.quantity == "p_kw" else {}
        texts = [
            f"{meter} {change:+.1f} {step.unit}"
            + (f" on {' '.join(phases[meter])}" if meter in phases else "")
            for meter, change in self._answers(step).items()
        ]
        return f"these meters answered: {', '.join(texts)}" if texts else "no meter answered"

    def _phases(self, step: Step) -> dict[str, tuple[str, ...]]:
        """The phases on which each meter answered, where its three currents tell that on most edges."""
        answers = self._answers(step)
        found = {}
        for branch in self._feeder.branches.values():
            if branch.name in answers and branch.kva_per_a:
                votes = Counter(_phases_of(branch, edge, answers[branch.name]) for edge in step.edges)
                ((phases, count),) = votes.most_common(1)
                if phases and 2 * count > len(step.edges):
                    found[branch.name] = phases
        return found

    def _check_phases(self, name: str, step: Step) -> None:
        found = self._found
        by_meter = self._phases(step)
        seen = {phases for phases in by_meter.values() if phases != PHASES}
        entry = self._bench.drivers[name].point_map.reader
        own_a = step.edges[0].without_step[name].currents_a
        stated = entry.phases or (PHASES[: len(own_a)] or PHASES)
        in_file = tuple(sorted(self._feeder.phases_of(name, step.edges[0].without_step[name])))
        part = self._feeder.devices[name]
        if len(seen) > 1:
            where = listed([f"{meter} on {' '.join(phases)}" for meter, phases in by_meter.items()], 6)
            found.faults.append(f"the meters disagree on {name}'s phase ({where}); look at their terminals")
        elif self._feeder.network.is_unbalanced:
            if (phases := min(seen or by_meter.values(), default=in_file)) != in_file:
                found.faults.append(
                    f"{name} is on {' '.join(phases)}, and the file has it on {' '.join(in_file)}"
                )
                order = phases
                if isinstance(part, Charger):  # the rest follow in their order of rotation
                    first = next(
                        (n for n in range(3) if PHASES[n] in phases and PHASES[n - 1] not in phases), 0
                    )
                    order = (PHASES * 2)[first:][: len(part.terminals)]
                found.changes.append(Change(name, "phases", list(order)))
            elif isinstance(part, Charger) and len(phases) > 1:
                found.unchecked.append(f"{name}'s order of phases: only a car on one phase shows it")
        elif seen and (phases := min(seen)) != stated and len(phases) == len(stated):
            where = " ".join(phases)
            found.unchecked.append(
                f"{name} is on the phase {where}, which its entry calls {' '.join(stated)}"
            )
        elif seen and phases != stated:
            found.faults.append(
                f"{name} is on the phase {' '.join(phases)} alone, and the file takes it as balanced"
            )
            flowing_a = [
                max(each) for each in zip(own_a, step.edges[0].with_step[name].currents_a, strict=False)
            ]
            terminals = [
                phase for phase, each in zip(PHASES, flowing_a, strict=False) if each > 0.2 * max(flowing_a)
            ]
            if len(terminals) == len(phases):
                found.changes.append(Change(name, "phases", terminals, entry.key))
            found.changes.append(Change(name, "phases", list(phases)))

    def _check_own_sign(self, name: str, step: Step) -> None:
        if (own := step.change(name)) and own.mean / step.asked < -0.5:
            power = "power" if step.quantity == "p_kw" else "reactive power"
            self._found.faults.append(
                f"{name} reads its {power} with the opposite sign to that which is written"
            )
            if step.quantity == "p_kw":
                self._toggle(name, "invert")

    def _timer_text(self, result: StepResult) -> str:
        found = self._found
        name = result.device
        left = f"left alone for its {result.timer_s:g} s"
        if result.timer == "none":
            return "it has no revert timer in use, so if the gateway dies it KEEPS ITS LAST SETTING"
        if result.timer == "untried":
            why = (
                f"it lasts {result.timer_s:g} s"
                if result.timer_s
                else "it would lift the limit that is in force"
            )
            found.unchecked.append(f"{name}'s revert timer: {why}")
            return f"its revert timer was not tried, as {why}"
        if result.timer == "fallback":
            return f"its revert timer works: {left}, it went to its fallback value"
        if result.timer == "released":
            if result.has_fallback_value:
                found.faults.append(
                    f"{name} ignores its fallback value: if the gateway dies, it is not limited"
                )
            return f"its revert timer works, but {left}, it RETURNS TO ITS OWN CONTROL, not to a fallback"
        found.faults.append(
            f"{name}'s revert timer does nothing: if the gateway dies, it keeps its last setting"
        )
        entry = self._bench.drivers[name].point_map.writer
        if isinstance(entry, SunSpecEntry):
            found.changes.append(Change(name, "revert", False, entry.key))
        return "its revert timer DOES NOTHING"


def _phases_of(branch: Infeed, edge: StepEdge, change_kw: float) -> tuple[str, ...]:
    readings = [each[branch.name] for each in edge if branch.name in each]
    if len(readings) != len(edge):
        return ()
    # A current has no direction, so a phase's power tells more where that is known.
    powers_kw = [
        [3 * kva.real for kva in each.on_grid.kva]
        if each.on_grid
        else [branch.kva_per_a * a for a in each.currents_a]
        for each in readings
    ]
    shares = [abs(b - a) / abs(change_kw) for a, b in zip(*powers_kw, strict=False)]
    if len(shares) != len(PHASES):
        return ()
    if max(shares) > ONE_PHASE and min(shares) < max(shares) / 3:
        return tuple(phase for phase, share in zip(PHASES, shares, strict=True) if share > max(shares) / 2)
    return PHASES if min(shares) > max(shares) / 2 > 0.1 else ()


def _fault_text(fault: Fault) -> str:
    return {
        "reversed": f"the meter of {fault.name} is REVERSED",
        "kvar reversed": f"the reactive power of {listed([fault.name, *fault.also], 8)} is REVERSED",
        "swapped": f"the meters of {fault.name} and {fault.other} are SWAPPED",
        "other bus": f"{fault.name} is at ANOTHER BUS, {fault.other}",
    }[fault.kind]


def _misfit_text(misfit: Misfit) -> str:
    if misfit.kind == "voltage":
        return f"the voltage at {misfit.entry} moves against its reactive power"
    shown = f"{misfit.shown:+.1f} {misfit.unit}"
    expected = f"{misfit.expected:+.1f} {misfit.unit}"
    if misfit.device:
        return (
            f"the meter of {misfit.entry} answered {misfit.device} with {shown}, not {expected}; "
            "look at its current transformers and its scale"
        )
    return f"the meter of {misfit.entry} reads {shown}, where the file's loads allow {expected}"
