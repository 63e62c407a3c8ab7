"""The guard's decision: when the devices go to their fallback, and when control may try again."""

import math
from collections.abc import Iterator, Mapping, Sequence

from evengrid_gateway.bus import RealBus
from evengrid_gateway.config import GatewayConfig
from evengrid_gateway.device import RealDevice
from evengrid_gateway.estimation import Samples, StateEstimate, StateEstimator
from evengrid_gateway.guard.balance import BalanceCheck
from evengrid_gateway.guard.response import ResponseCheck, Section, SectionReading, Snapshot, Verdict

IMPLAUSIBLE_AFTER_POLLS = 5
CLEAR_OVERLOAD = 1.01
HOLDS_S = (30.0, 600.0, 3600.0)
"""The least time at the fallback after a first, a second and any further finding."""
FORGIVEN_AFTER_S = 3600.0
"""After this long under control, a finding counts as the first again."""


class Guard:
    """Call `check` once a poll. The move to the fallback is itself a second trial of a suspect meter."""

    def __init__(
        self,
        config: GatewayConfig,
        buses: Mapping[str, RealBus],
        devices: Sequence[RealDevice],
        estimator: StateEstimator,
        *,
        writes: bool,
    ) -> None:
        self._config = config
        self._buses = buses
        self._devices = [each for each in devices if each.part.role != "grid"]
        self._estimator = estimator
        self._writes = writes
        self._behind = _buses_behind(config)
        self._balance = BalanceCheck(buses, estimator)
        self._sections = self._sections_with_control()
        self._response = ResponseCheck(self._sections, self._devices, poll_s=config.poll_s)
        self._settling_s = max((each.settling_s for each in self._devices), default=0.0)
        self._implausible_from_s: dict[str, float] = {}
        self._overloaded_since_s: dict[str, float] = {}
        self._has_added_up: set[str] = set()
        self._implausible: set[str] = set()
        self._balance_faults: list[str] = []
        self._wrong_answers: dict[object, Verdict] = {}
        self._findings = 0
        self._holds_until_s = -math.inf

    @property
    def faults(self) -> list[str]:
        """What keeps the devices at their fallback, in words. It is empty while control may go on."""
        found = [*self._balance_faults, *(each.fault for each in self._wrong_answers.values())]
        effect = "the devices are held at their fallback" if self._writes else "control would stop"
        return [f"{text}; {effect}" for text in found if text]

    @property
    def suspect_buses(self) -> set[str]:
        """The buses whose readings must not reach their agents, which may steer other gateways' devices."""
        from_the_start = self._implausible_from_s.keys() - self._has_added_up
        return from_the_start | self._implausible | {each.bus for each in self._wrong_answers.values()}

    def check(self, now_s: float, samples: Samples, estimate: StateEstimate) -> None:
        if self._writes:
            self._take_verdicts(now_s, self._response.judge(now_s, self._snapshot(samples, estimate)))
            self._take_verdicts(now_s, list(self._unrelieved_overloads(now_s, estimate)))
        self._check_balance(now_s, samples, estimate)
        if now_s >= self._holds_until_s:
            self._wrong_answers.clear()
            if not self._implausible:
                self._balance_faults = []

    def _take_verdicts(self, now_s: float, verdicts: Sequence[Verdict]) -> None:
        # The meters further up repeat what the first one has found, so that one is named.
        if wrong := next((each for each in verdicts if each.fault), None):
            self._wrong_answers.setdefault(wrong.subject, wrong)
            self._hold(now_s)
        for right in (each for each in verdicts if not each.fault):
            if self._wrong_answers.pop(right.subject, None):
                self._findings -= 1

    def _unrelieved_overloads(self, now_s: float, estimate: StateEstimate) -> Iterator[Verdict]:
        """Yields each line that control has left overloaded for longer than silence would have."""
        for section in self._sections:
            bus = self._buses[section.bus]
            sign = bus.overload_sign(estimate, above=CLEAR_OVERLOAD)
            phase = bus.heaviest_phase(estimate)
            behind = [each for each in self._devices if sign and each.part.id in section.devices]
            relief_kw = sum(each.above_fallback_kw for each in behind if _is_on(each, phase))
            if self.faults or sign * relief_kw <= 0:
                self._overloaded_since_s.pop(section.bus, None)
                continue
            lasted_s = now_s - self._overloaded_since_s.setdefault(section.bus, now_s)
            if lasted_s > self._config.fallback_after_s + self._settling_s:
                fault = (
                    f"{section.meter} has shown an overload for {lasted_s:.0f} s, which the fallback relieves"
                )
                advice = "suspect: its currents, or a device behind it that is on one phase"
                yield Verdict(("overload", section.bus, "kW"), section.bus, f"{fault}; {advice}")

    def _check_balance(self, now_s: float, samples: Samples, estimate: StateEstimate) -> None:
        failing = self._balance.failing(samples, estimate, proven=self._response.proven_buses)
        behind = {each.part.bus for each in self._devices if each.is_behind}
        self._has_added_up |= estimate.voltages.keys() - failing
        failing -= behind
        # During a move, readings that are not of one instant fail to add up until the devices have settled.
        wait_s = IMPLAUSIBLE_AFTER_POLLS * self._config.poll_s + self._response.is_moving * self._settling_s
        wait_s += max((each.sample.lag_s for each in samples.devices.values()), default=0.0)
        self._implausible_from_s = {bus: self._implausible_from_s.get(bus, now_s + wait_s) for bus in failing}
        implausible = {bus for bus, from_s in self._implausible_from_s.items() if now_s >= from_s}
        if implausible and not self._balance_faults:
            advice = self._balance.advice(samples, estimate, failing)
            names = [bus for bus in self._buses if bus in failing]
            self._balance_faults = [f"{bus}: its readings do not add up; {advice}" for bus in names]
            self._hold(now_s)
        self._implausible = implausible

    def _hold(self, now_s: float) -> None:
        if now_s > self._holds_until_s + FORGIVEN_AFTER_S:
            self._findings = 0
        self._holds_until_s = now_s + HOLDS_S[min(self._findings, len(HOLDS_S) - 1)]
        self._findings += 1

    def _sections_with_control(self) -> list[Section]:
        sections = []
        for bus in reversed([*self._buses.values()]):
            devices = tuple(each.part.id for each in self._devices if each.part.bus in self._behind[bus.id])
            feeder = bus.uplink.line.name if bus.uplink else "the mains"
            capacity_kva = bus.uplink.capacity_kva if bus.uplink else bus.largest_kva
            if any(each.writer and each.part.id in devices for each in self._devices):
                sections.append(Section(bus.id, f"the meter of {feeder}", capacity_kva, devices))
        return sections

    def _snapshot(self, samples: Samples, estimate: StateEstimate) -> Snapshot:
        inflows_kva: dict[str, list[complex | None]] = {}
        for sender, name in self._config.borders_received.items():
            flow = estimate.flows[self._estimator.branches_at[name][sender]].get(name)
            inflows_kva.setdefault(name, []).append(-flow.kva if flow else None)
        sections = {}
        for bus in self._buses.values():
            foreign = [kva for name in inflows_kva.keys() & self._behind[bus.id] for kva in inflows_kva[name]]
            if any(each.is_behind and each.part.bus in self._behind[bus.id] for each in self._devices):
                continue
            if (metered := bus.metered_export(samples, estimate)) and None not in foreign:
                reads_kvar = metered.sample.q_kvar is not None
                sections[bus.id] = SectionReading(
                    metered.delivered_kva, sum(filter(None, foreign)), reads_kvar
                )
        return Snapshot(
            sections=sections,
            delivered_kva={each.part.id: each.kva for each in self._devices if each.kva is not None},
            setpoints={
                each.part.id: each.writer.command.setpoint
                for each in self._devices
                if each.writer and each.writer.command
            },
        )


def _is_on(device: RealDevice, phase: int | None) -> bool:
    phases_kva = device.phases_kva
    return phase is None or not phases_kva or bool(phases_kva[phase])


def _buses_behind(config: GatewayConfig) -> dict[str, set[str]]:
    """Maps each of a gateway's buses to itself and those that it feeds."""
    behind = {bus.id: {bus.id} for bus in config.buses}
    for bus in reversed(config.buses):
        if bus.uplink in behind:
            behind[bus.uplink] |= behind[bus.id]
    return behind
