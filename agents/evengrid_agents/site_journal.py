"""What an agent on a site adds to its story: its voltage, its lines' currents and each of its devices."""

from collections.abc import Iterator

from evengrid_agents.config import OwnSite
from evengrid_agents.entry import TELL_MOVES_EVERY_S, LogEntry
from evengrid_broker.protocol.messages import AcReading
from evengrid_grid.state import DeviceReading

NOTICEABLE = 0.02
"""As a share of a device's size: a smaller move of its set-point is not told."""
ROUNDING = 5e-4
"""Of a voltage in per unit, or of a loading. Less than this beyond a limit would print as the limit."""
UNREAD = "without a reading"
UNSTEERED = "beyond control"


class SiteJournal:
    def __init__(self, site: OwnSite) -> None:
        self._site = site
        self._voltage_was_out = False
        self._overloaded: set[str] = set()
        self._told: dict[str, DeviceReading] = {}
        self._told_s: dict[str, float] = {}
        self._conditions: dict[str, str] = {}

    def introduction(self) -> str:
        site = self._site
        lines = ", ".join(f"{name} ({rated_a:.4g} A)" for name, rated_a in site.ratings_a.items()) or "none"
        devices = (
            ", ".join(
                name if name == each.kind else f"{name} ({each.kind})" for name, each in site.devices.items()
            )
            or "none"
        )
        return f"{site.voltage_kv:g} kV; neighbours: {lines}; devices: {devices}"

    def entries(self, now_s: float, ac: AcReading) -> Iterator[LogEntry]:
        yield from self._of_voltage(ac.voltage_pu)
        yield from self._of_lines(ac)
        for name, reading in ac.devices.items():
            yield from self._of_condition(name, _condition(name, reading, ac))
            yield from self._of_setpoint(now_s, name, reading, ac.voltage_pu)

    def _of_voltage(self, voltage_pu: float) -> Iterator[LogEntry]:
        site = self._site
        margin_pu = 0.0 if self._voltage_was_out else ROUNDING
        is_out = not site.lowest_pu - margin_pu <= voltage_pu <= site.highest_pu + margin_pu
        if is_out != self._voltage_was_out:
            self._voltage_was_out = is_out
            where = "OUTSIDE" if is_out else "back within"
            band = f"{site.lowest_pu:g} to {site.highest_pu:g}"
            text = f"the voltage is {voltage_pu:.3f} pu, {where} its band of {band}"
            yield LogEntry("voltage" if is_out else "voltage_back", text, alarming=is_out)

    def _of_lines(self, ac: AcReading) -> Iterator[LogEntry]:
        unread = ac.gateway.unread_lines if ac.gateway else ()
        for name, current_a in ac.currents_a.items():
            if name in unread:
                continue
            rated_a = self._site.ratings_a[name]
            was_over = name in self._overloaded
            if was_over != (current_a > rated_a * (1 if was_over else 1 + ROUNDING)):
                self._overloaded ^= {name}
                how = "is back within its rating" if was_over else "is OVERLOADED"
                text = f"the line to {name} {how}: {current_a:.1f} of {rated_a:.4g} A"
                yield LogEntry("overload_gone" if was_over else "overload", text, alarming=not was_over)

    def _of_condition(self, name: str, condition: str) -> Iterator[LogEntry]:
        before = self._conditions.get(name, "")
        self._conditions[name] = condition
        if condition != before:
            text = f"{name} is {condition}" if condition else f"{name} is no longer {before}"
            yield LogEntry("device", text, alarming=condition in ("off", "empty", UNREAD, UNSTEERED))

    def _of_setpoint(
        self, now_s: float, name: str, reading: DeviceReading, voltage_pu: float
    ) -> Iterator[LogEntry]:
        """Only what a controller does is told. The sun and the demand move all day."""
        told = self._told.get(name)
        if (
            reading.kind == "grid"
            or not reading.online
            or now_s < self._told_s.get(name, -1e9) + TELL_MOVES_EVERY_S
        ):
            return
        size_kw = max(self._site.devices[name].rated_kva, abs(reading.min_kw))
        moved_kw = _held_kw(reading) - (_held_kw(told) if told else 0.0)
        moved_kvar = _asked_kvar(reading) - (_asked_kvar(told) if told else 0.0)
        is_free = not (_held_kw(reading) or _asked_kvar(reading))
        is_released = is_free and bool(moved_kw or moved_kvar)
        if is_released or max(abs(moved_kw), abs(moved_kvar)) > NOTICEABLE * size_kw:
            self._told[name] = reading
            self._told_s[name] = now_s
            what = "is left to its wish" if is_free else _asked_in_words(reading)
            does = f"{'draws' if reading.p_kw < 0 else 'delivers'} {abs(reading.p_kw):.2f} kW"
            yield LogEntry("setpoint", f"{name} {what}; it {does} at {voltage_pu:.3f} pu")


def _held_kw(reading: DeviceReading) -> float:
    """How far its set-point is from its wish."""
    gap_kw = reading.setpoint_kw - reading.wish_kw
    return gap_kw if abs(gap_kw) > 1e-6 else 0.0


def _asked_kvar(reading: DeviceReading) -> float:
    return 0.0 if reading.asked.q_kvar is None else reading.setpoint_kvar


def _asked_in_words(reading: DeviceReading) -> str:
    parts = []
    if _held_kw(reading) and reading.kind == "pv":
        parts.append(f"curtailed to {reading.setpoint_kw:.2f} of {reading.wish_kw:.2f} kW")
    elif _held_kw(reading) and reading.kind == "load":
        behind = f", with {reading.deferred_kwh:.2f} kWh to catch up on" if reading.deferred_kwh else ""
        parts.append(f"dimmed to {-reading.setpoint_kw:.2f} kW{behind}")
    elif _held_kw(reading):
        parts.append(f"set to {reading.setpoint_kw:.2f} kW in place of {reading.wish_kw:.2f}")
    if _asked_kvar(reading):
        parts.append(f"asked for {reading.setpoint_kvar:+.2f} kvar")
    return f"is {' and '.join(parts)}"


def _condition(name: str, reading: DeviceReading, ac: AcReading) -> str:
    if ac.gateway and not reading.online:  # a real device may well be running
        return UNREAD if name in ac.gateway.unread_devices else UNSTEERED
    if not reading.online:
        return "off"
    if reading.soc in (0, 1):
        return "full" if reading.soc else "empty"
    if reading.forming and reading.kind != "grid":
        return "forming the island"
    return "catching up" if reading.deferred_kwh and not _held_kw(reading) else ""
