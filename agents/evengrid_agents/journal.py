"""An agent's log, written from the differences between one status and the next."""

import math
from collections.abc import Iterator, Mapping
from itertools import compress
from typing import NamedTuple

from evengrid_agents.config import AgentConfig, OwnSite
from evengrid_agents.estimator import Estimator
from evengrid_broker.protocol.messages import AcReading, Link
from evengrid_broker.protocol.telemetry import ConsensusTerms, Contact, Status
from evengrid_broker.protocol.topics import Topics
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.limits import excess_pu, is_overloaded
from evengrid_grid.numeric import Span
from evengrid_grid.phases import PHASES, unbalance_kva
from evengrid_grid.state import DeviceReading

LOG_MOVES_EVERY_S = 0.5
LEAST_SUPPLIER_MOVE = 1e-3
"""A supplier's move is logged from this share of the weakest line's capacity."""
LEAST_DEVICE_MOVE = 0.02
"""A device's move is logged from this share of its size."""
HYSTERESIS = 5e-4
"""A loading or a voltage in per unit is logged once it is this far beyond its limit. Less would print as
the limit itself."""
_ON_PHASES = [f" on {each}" for each in PHASES]
UNREAD = "without a reading"
UNCONTROLLED = "beyond control"


class LogEntry(NamedTuple):
    event: str
    text: str
    alarming: bool = False
    terms: ConsensusTerms | None = None
    """The values of law 6.5 that the text quotes."""


class Journal:
    """Logs what has changed, so an agent at rest logs nothing."""

    def __init__(self, config: AgentConfig) -> None:
        self._config = config
        self._last = Status(online=True)
        self._active: set[tuple[str, str]] = set()
        """The conditions whose start has been logged and whose end has not, each with its subject."""
        self._recovery: str | None = None
        """While the bus is dark or its meter silent, the text that will announce the recovery."""
        self._betas: dict[str, bool] | None = None
        self._setpoint_kw: float | None = None
        self._moved_s: dict[str, float] = {}
        """When a move of each device, or of the bus's supplier, was last logged."""
        self._readings: dict[str, DeviceReading] = {}
        """Each device as of its last logged move."""
        self._conditions: dict[str, str] = {}
        self._drivers: dict[bool, ConsensusTerms] = {}
        """The terms with the greatest rate in the present or latest move, by whether it is upward."""
        self._fresh_drivers: set[bool] = set()
        """The directions in which the law has pushed since the last logged move."""

    def introduction(self) -> LogEntry:
        config = self._config
        if site := config.site:
            lines = [f"{name} ({rated_a:.4g} A)" for name, rated_a in site.ratings_a.items()]
            devices = [
                name if name == each.kind else f"{name} ({each.kind})" for name, each in site.devices.items()
            ]
            supply = f"devices: {', '.join(devices) or 'none'}"
        else:
            lines = [f"{name} ({kw:g} kW)" for name, kw in config.capacities_kw.items()]
            supply = (
                f"supplier scheduled at {config.supplier.p_kw:g} kW" if config.supplier else "no supplier"
            )
        text = f"neighbours: {', '.join(lines) or 'none'}; {supply}; law {config.law}"
        return LogEntry("started", f"{site.voltage_kv:g} kV; {text}" if site else text)

    def note_terms(self, terms: ConsensusTerms | None) -> None:
        """Remember what drives the set-point. The rate may have reversed by the time a move is logged."""
        if terms and terms.rate_kw_per_s:
            is_upward = terms.rate_kw_per_s > 0
            is_first = is_upward not in self._fresh_drivers
            if is_first or abs(terms.rate_kw_per_s) > abs(self._drivers[is_upward].rate_kw_per_s):
                self._drivers[is_upward] = terms
                self._fresh_drivers.add(is_upward)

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
                yield self._outage_entry(is_dark=bool(status.ac))
            return
        if self._recovery:
            text = self._recovery
            self._recovery = None
            yield LogEntry("sighted", text)
        if last.loop:
            yield LogEntry("loop_gone", "no loop is found any more; taking up from the meter")
        for name, neighbour in status.neighbours.items():
            yield from self._contact_entries(name, neighbour.contact)
        yield from self._tracking_entries(status)
        if status.ac:
            yield from self.ac_entries(now_s, status.ac)
        else:
            yield from self._beta_entries(status)
            yield from self._supplier_entries(now_s, status, last)

    def _has_changed(self, condition: str, subject: str, *, holds: bool) -> bool:
        """Record whether the condition holds for the subject, and return whether that is news."""
        is_news = holds != ((condition, subject) in self._active)
        if is_news:
            self._active ^= {(condition, subject)}
        return is_news

    def _outage_entry(self, *, is_dark: bool) -> LogEntry:
        self._setpoint_kw = None
        self._recovery = "the bus has power again" if is_dark else "the meter is back; taking up from it"
        cause = "the meter is silent" if self._config.site else "the meter is silent or the bus is dark"
        return LogEntry("blind", "the bus is dark" if is_dark else f"{cause}; holding still", alarming=True)

    def _contact_entries(self, name: str, contact: Contact) -> Iterator[LogEntry]:
        if self._has_changed("open", name, holds=contact == "open"):
            yield LogEntry("breaker", f"the line to {name} is {'open' if contact == 'open' else 'closed'}")
        if contact in ("silent", "deaf") and self._has_changed("lost", name, holds=True):
            how = "has gone silent" if contact == "silent" else "does not hear this bus, or has no meter"
            text = f"neighbour {name} {how}; leaving the flow to it as it is"
            yield LogEntry("neighbour_lost", text, alarming=True)
        elif contact == "up" and self._has_changed("lost", name, holds=False):
            yield LogEntry("neighbour_back", f"neighbour {name} is back")

    def _beta_entries(self, status: Status) -> Iterator[LogEntry]:
        heard = {
            name: n.last_heard for name, n in status.neighbours.items() if n.contact == "up" and n.last_heard
        }
        betas = {name: link.beta for name, link in heard.items()}
        if status.ready and betas != self._betas and not any(link.waiting for link in heard.values()):
            self._betas = betas
            parts = [
                f"{meaning} from {', '.join(name for name in betas if betas[name] == beta)}"
                for beta, meaning in ((True, "1 (a supplier on that side)"), (False, "0 (no supplier)"))
                if beta in betas.values()
            ]
            yield LogEntry("beta", f"beta settled: {'; '.join(parts) or 'no neighbour is in touch'}")

    def _tracking_entries(self, status: Status) -> Iterator[LogEntry]:
        setpoint_kw = status.device_setpoint_kw
        if setpoint_kw is None or not self._has_changed("stuck", "", holds=status.device_stuck):
            return
        if status.device_stuck:
            text = (
                f"the device does not take its set-points, and stays at {setpoint_kw:.2f} kW; "
                "the others plan round it. Check the device, and that the broker lets this bus publish on "
                f"{Topics(self._config.grid).setpoint(self._config.bus)}"
            )
            yield LogEntry("device_stuck", text, alarming=True)
        else:
            yield LogEntry("device_back", "the device takes its set-points again")

    def _is_move_due(self, now_s: float, name: str) -> bool:
        return now_s >= self._moved_s.get(name, -math.inf) + LOG_MOVES_EVERY_S

    def _supplier_entries(self, now_s: float, status: Status, last: Status) -> Iterator[LogEntry]:
        """Log the set-point that the meter shows, which may differ from the one that was sent."""
        config = self._config
        self.note_terms(status.consensus or None)
        setpoint_kw = status.device_setpoint_kw
        before_kw = self._setpoint_kw
        least_kw = LEAST_SUPPLIER_MOVE * min(config.capacities_kw.values(), default=1.0)
        is_at_new_limit = status.saturation != last.saturation
        if setpoint_kw is None or before_kw is None:
            self._setpoint_kw = setpoint_kw
        elif abs(setpoint_kw - before_kw) > least_kw and (
            is_at_new_limit or self._is_move_due(now_s, config.bus)
        ):
            self._setpoint_kw = setpoint_kw
            self._moved_s[config.bus] = now_s
            yield self._move_entry(status, from_kw=before_kw, to_kw=setpoint_kw)
        elif abs(setpoint_kw - before_kw) <= least_kw and _is_at_rest(status):
            # So a later move that a limit forces is not put down to the law.
            self._drivers.clear()
            self._fresh_drivers.clear()
        if setpoint_kw is None or not is_at_new_limit or status.device_stuck:
            return
        if status.saturation:
            yield LogEntry("saturated", f"saturated at its {status.saturation}imum of {setpoint_kw:.2f} kW")
        else:
            yield LogEntry("released", f"released from its {last.saturation}imum")

    def _move_entry(self, status: Status, *, from_kw: float, to_kw: float) -> LogEntry:
        text = f"set-point moved {from_kw:.2f} -> {to_kw:.2f} kW"
        is_upward = to_kw > from_kw
        terms = self._drivers.get(is_upward)
        # The meter lags, so a move may be the tail of the one that was last logged. Its terms stay.
        self._fresh_drivers.clear()
        if status.consensus and status.consensus.moves_droop:
            terms = status.consensus
            text += f" by secondary control; {_terms_text(terms, 'moves the droop')}"
        elif terms and not terms.moves_droop:
            text += f"; {_terms_text(terms, f'at up to {terms.rate_kw_per_s:+.3g} kW/s')}"
        else:
            terms = None
            if status.average is not None and self._config.law not in CONTROLLERS:  # a user's own law
                text += f"; estimate {status.estimate:.3f}, average {status.average:.3f}"
        return LogEntry("setpoint", text, terms=terms)

    def ac_entries(self, now_s: float, ac: AcReading) -> Iterator[LogEntry]:
        """Log the changes in a site's voltage, currents and devices."""
        site = self._config.site
        assert site
        yield from self._limit_entries(site, ac)
        for name, reading in ac.devices.items():
            before = self._conditions.get(name, "")
            condition = self._conditions[name] = _condition(name, reading, ac)
            if condition != before:
                text = f"{name} is {condition}" if condition else f"{name} is no longer {before}"
                yield LogEntry("device", text, alarming=condition in ("off", "empty", UNREAD, UNCONTROLLED))
            size_kw = max(site.devices[name].rated_kva, abs(reading.min_kw))
            if self._is_move_due(now_s, name) and _has_moved(self._readings.get(name), reading, size_kw):
                self._readings[name] = reading
                self._moved_s[name] = now_s
                does = f"{'draws' if reading.p_kw < 0 else 'delivers'} {abs(reading.p_kw):.2f} kW"
                text = f"{name} is {_setpoint_text(reading)}; it {does} at {_voltage_text(reading, ac)}"
                yield LogEntry("setpoint", text)

    def _limit_entries(self, site: OwnSite, ac: AcReading) -> Iterator[LogEntry]:
        band_pu = Span(low=site.lowest_pu, high=site.highest_pu)
        voltages_pu = (
            dict(zip(_ON_PHASES, ac.phases.voltages_pu, strict=True)) if ac.phases else {"": ac.voltage_pu}
        )
        for on_phase, voltage_pu in voltages_pu.items():
            is_out = excess_pu(voltage_pu, band_pu) > self._hysteresis("voltage", on_phase)
            if self._has_changed("voltage", on_phase, holds=is_out):
                side = "OUTSIDE" if is_out else "back within"
                where = f"{side} its band of {band_pu.low:g} to {band_pu.high:g}"
                text = f"the voltage{on_phase} is {voltage_pu:.3f} pu, {where}"
                yield LogEntry("voltage" if is_out else "voltage_back", text, alarming=is_out)
        unread = ac.gateway.unread_lines if ac.gateway else ()
        for name in ac.currents_a:
            for subject, value, rated, unit in () if name in unread else _loadings(site, ac, name):
                is_over = is_overloaded(value / rated - self._hysteresis("overload", subject))
                if self._has_changed("overload", subject, holds=is_over):
                    how = "is OVERLOADED" if is_over else "is back within its rating"
                    text = f"{subject} {how}: {value:.1f} of {rated:.4g} {unit}"
                    yield LogEntry("overload" if is_over else "overload_gone", text, alarming=is_over)

    def _hysteresis(self, condition: str, subject: str) -> float:
        return 0.0 if (condition, subject) in self._active else HYSTERESIS


class _Loading(NamedTuple):
    subject: str
    value: float
    rated: float
    unit: str = "A"


def _loadings(site: OwnSite, ac: AcReading, neighbour: str) -> Iterator[_Loading]:
    """What this end of a line carries against each of its ratings. A neutral counts only if it is metered."""
    name = f"the line to {neighbour}"
    if not ac.phases:
        yield _Loading(name, ac.currents_a[neighbour], site.ratings_a[neighbour])
        return
    metered = ac.phases.lines[neighbour]
    line = site.lines[neighbour]
    for on_phase, current_a in zip(_ON_PHASES, metered.currents_a, strict=True):
        yield _Loading(name + on_phase, current_a, site.ratings_a[neighbour])
    if line.neutral_rated_a and metered.neutral_a is not None:
        yield _Loading(f"the neutral of {name}", metered.neutral_a, line.neutral_rated_a)
    if line.max_unbalance_kva:
        uneven_kva = unbalance_kva(*map(complex, metered.p_kw, metered.q_kvar))
        yield _Loading(f"the unbalance of {name}", uneven_kva, line.max_unbalance_kva, "kVA")


def _voltage_text(reading: DeviceReading, ac: AcReading) -> str:
    """The voltage of each phase that a device is on."""
    if not ac.phases:
        return f"{ac.voltage_pu:.3f} pu"
    phases = compress(zip(ac.phases.voltages_pu, _ON_PHASES, strict=True), reading.shares)
    return ", ".join(f"{voltage_pu:.3f} pu{on_phase}" for voltage_pu, on_phase in phases)


class VerboseJournal:
    """Logs each change of beta and phi with the neighbour that it came from. Phi counts to four decimals."""

    def __init__(self) -> None:
        self._betas: dict[str, bool] = {}
        self._phis: dict[str, str] = {}
        self._target = "0.0000"

    def entries(self, heard: Mapping[str, Link], estimator: Estimator) -> Iterator[LogEntry]:
        for name, link in heard.items():
            if link.beta != self._betas.get(name):
                self._betas[name] = link.beta
                meaning = f"{'a' if link.beta else 'no'} supplier is known on that side"
                yield LogEntry("beta_heard", f"beta {link.beta:d} from {name}: {meaning}")
            before = self._phis.get(name, "0.0000")
            phi = self._phis[name] = f"{link.phi:.4f}"
            if phi != before:
                yield LogEntry("phi_heard", f"phi {before} -> {phi} from {name}")
        target = f"{estimator.target:.4f}"
        source = "no controllable line is downstream"
        if estimator.via:
            is_relayed = estimator.target == heard[estimator.via].phi
            source = f"{'the phi of' if is_relayed else 'the loading of the line to'} {estimator.via}"
        if target != self._target:
            yield LogEntry("phi", f"own phi {self._target} -> {target}: {source}")
            self._target = target


def _is_at_rest(status: Status) -> bool:
    has_rate = status.consensus and status.consensus.rate_kw_per_s
    return not has_rate and status.setpoint_kw == status.device_setpoint_kw


def _terms_text(terms: ConsensusTerms, effect: str) -> str:
    mean = "average" if terms.case == "6.5a" else "unsaturated mean"
    text = f"law {terms.case} {effect}: estimate {terms.estimate:.3f}, {mean} {terms.mean:.3f}"
    return text if terms.saturated_max is None else f"{text}, saturated maximum {terms.saturated_max:.3f}"


def _has_moved(logged: DeviceReading | None, reading: DeviceReading, size_kw: float) -> bool:
    """Whether a controller has moved or released the device. Changes in sun or demand do not count."""
    if reading.role == "grid" or not reading.online:
        return False
    moved_kw = _off_wish_kw(reading) - (_off_wish_kw(logged) if logged else 0.0)
    moved_kvar = _asked_kvar(reading) - (_asked_kvar(logged) if logged else 0.0)
    is_free = not (_off_wish_kw(reading) or _asked_kvar(reading))
    return max(abs(moved_kw), abs(moved_kvar)) > (0.0 if is_free else LEAST_DEVICE_MOVE * size_kw)


def _off_wish_kw(reading: DeviceReading) -> float:
    """The device's set-point less its wish, or 0 if that is only rounding."""
    gap_kw = reading.setpoint_kw - reading.wish_kw
    return gap_kw if abs(gap_kw) > 1e-6 else 0.0


def _asked_kvar(reading: DeviceReading) -> float:
    return 0.0 if reading.asked.q_kvar is None else reading.setpoint_kvar


def _setpoint_text(reading: DeviceReading) -> str:
    parts = []
    if _off_wish_kw(reading) and reading.role == "pv":
        parts.append(f"curtailed to {reading.setpoint_kw:.2f} of {reading.wish_kw:.2f} kW")
    elif _off_wish_kw(reading) and reading.role == "load":
        behind = f", with {reading.deferred_kwh:.2f} kWh to catch up on" if reading.deferred_kwh else ""
        is_paused = reading.least_kw and not reading.setpoint_kw
        parts.append(("paused" if is_paused else f"dimmed to {-reading.setpoint_kw:z.2f} kW") + behind)
    elif _off_wish_kw(reading):
        parts.append(f"set to {reading.setpoint_kw:.2f} kW in place of {reading.wish_kw:.2f}")
    if _asked_kvar(reading):
        parts.append(f"asked for {reading.setpoint_kvar:+.2f} kvar")
    return " and ".join(parts) or "left to its wish"


def _condition(name: str, reading: DeviceReading, ac: AcReading) -> str:
    """The device's unusual condition in words, or an empty string if it has none."""
    if ac.gateway and not reading.online:  # a real device may well be running
        return UNREAD if name in ac.gateway.unread_devices else UNCONTROLLED
    if not reading.online:
        return "off"
    if reading.soc in (0, 1):
        return "full" if reading.soc else "empty"
    if reading.forming and reading.role != "grid":
        return "forming the island"
    return "catching up" if reading.deferred_kwh and not _off_wish_kw(reading) else ""
