"""The agent's story in words, told from the differences between one status and the next."""

from collections.abc import Iterator

from evengrid_agents.config import AgentConfig
from evengrid_agents.entry import TELL_MOVES_EVERY_S, LogEntry
from evengrid_agents.site_journal import SiteJournal
from evengrid_broker.protocol.telemetry import Contact, Status
from evengrid_broker.protocol.topics import Topics

NOTICEABLE = 1e-3
"""As a share of the weakest line's capacity: a smaller move of the set-point is not told."""


class Journal:
    def __init__(self, config: AgentConfig) -> None:
        self._config = config
        self._noticeable_kw = NOTICEABLE * min(config.capacities_kw.values(), default=1.0)
        self._last = Status(online=True)
        self._lost: set[str] = set()
        self._open: set[str] = set()
        self._betas: dict[str, bool] | None = None
        self._setpoint_kw: float | None = None
        self._moved_s = float("-inf")
        self._was_blind = False
        self._was_dark = False
        self._stuck = False
        self._site = SiteJournal(config.site) if config.site else None

    def introduction(self) -> LogEntry:
        config = self._config
        if self._site:
            return LogEntry("started", f"{self._site.introduction()}; law {config.law}")
        lines = ", ".join(f"{name} ({kw:g} kW)" for name, kw in config.capacities_kw.items()) or "none"
        role = f"supplier scheduled at {config.supplier.p_kw:g} kW" if config.supplier else "no supplier"
        return LogEntry("started", f"neighbours: {lines}; {role}; law {config.law}")

    def entries(self, now_s: float, status: Status) -> Iterator[LogEntry]:
        last = self._last
        self._last = status
        if status.loop:
            if status.loop != last.loop:
                text = f"the closed lines form a loop through {status.loop}; holding still until it is opened"
                yield LogEntry("loop", text, alarming=True)
            return
        if status.estimate is None:
            if last.estimate is not None or last.loop:
                self._was_blind = True
                self._setpoint_kw = None
                self._was_dark = bool(status.ac)
                why = "the bus is dark" if status.ac else "the meter is silent"
                why = why if self._site else "the meter is silent or the bus is dark"
                yield LogEntry("blind", why if status.ac else f"{why}; holding still", alarming=True)
            return
        if self._was_blind:
            self._was_blind = False
            text = "the bus has power again" if self._was_dark else "the meter is back; taking up from it"
            yield LogEntry("sighted", text)
        if last.loop:
            yield LogEntry("loop_gone", "no loop is found any more; taking up from the meter")
        for name, neighbour in status.neighbours.items():
            yield from self._of_contact(name, neighbour.contact)
        if self._site and status.ac:
            yield from self._of_device(status)
            yield from self._site.entries(now_s, status.ac)
        else:
            yield from self._of_beta(status)
            yield from self._of_device(status)
            yield from self._of_setpoint(now_s, status, last)

    def _of_contact(self, name: str, contact: Contact) -> Iterator[LogEntry]:
        if (contact == "open") != (name in self._open):
            self._open ^= {name}
            yield LogEntry("breaker", f"the line to {name} is {'open' if contact == 'open' else 'closed'}")
        if contact in ("silent", "deaf") and name not in self._lost:
            self._lost.add(name)
            how = "has gone silent" if contact == "silent" else "does not hear this bus, or has no meter"
            yield LogEntry(
                "neighbour_lost", f"neighbour {name} {how}; leaving the flow to it as it is", alarming=True
            )
        elif contact == "up" and name in self._lost:
            self._lost.remove(name)
            yield LogEntry("neighbour_back", f"neighbour {name} is back")

    def _of_beta(self, status: Status) -> Iterator[LogEntry]:
        heard = {
            name: n.last_heard for name, n in status.neighbours.items() if n.contact == "up" and n.last_heard
        }
        betas = {name: link.beta for name, link in heard.items()}
        if status.ready and betas != self._betas and not any(link.waiting for link in heard.values()):
            self._betas = betas
            beyond = ", ".join(name for name, beta in betas.items() if beta)
            yield LogEntry(
                "beta", f"beta settled: {f'suppliers lie beyond {beyond}' if beyond else 'no other supplier'}"
            )

    def _of_device(self, status: Status) -> Iterator[LogEntry]:
        if status.device_setpoint_kw is None or status.device_stuck == self._stuck:
            return
        self._stuck = status.device_stuck
        if self._stuck:
            text = (
                f"the device does not take its set-points, and stays at {status.device_setpoint_kw:.2f} kW; "
                "the others plan round it. Check the device, and that the broker lets this bus publish on "
                f"{Topics(self._config.grid).setpoint(self._config.bus)}"
            )
            yield LogEntry("device_stuck", text, alarming=True)
        else:
            yield LogEntry("device_back", "the device takes its set-points again")

    def _of_setpoint(self, now_s: float, status: Status, last: Status) -> Iterator[LogEntry]:
        """What the device has done, not what was asked of it."""
        setpoint_kw = status.device_setpoint_kw
        if setpoint_kw is None or self._setpoint_kw is None:
            self._setpoint_kw = setpoint_kw
        elif abs(setpoint_kw - self._setpoint_kw) > self._noticeable_kw and (
            now_s >= self._moved_s + TELL_MOVES_EVERY_S or status.saturation != last.saturation
        ):
            why = (
                ""
                if status.average is None
                else f"; estimate {status.estimate:.3f}, average {status.average:.3f}"
            )
            yield LogEntry(
                "setpoint", f"set-point moved {self._setpoint_kw:.2f} -> {setpoint_kw:.2f} kW{why}"
            )
            self._setpoint_kw = setpoint_kw
            self._moved_s = now_s
        if setpoint_kw is not None and status.saturation != last.saturation and not self._stuck:
            if status.saturation:
                yield LogEntry(
                    "saturated", f"saturated at its {status.saturation}imum of {setpoint_kw:.2f} kW"
                )
            else:
                yield LogEntry("released", f"released from its {last.saturation}imum")
