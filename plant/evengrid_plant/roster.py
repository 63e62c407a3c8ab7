"""Which agent instance holds each bus. The first to report keeps it for as long as it goes on reporting."""

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from evengrid_broker.protocol.telemetry import NoticeKind, Status, Summary
from evengrid_grid.errors import printable
from evengrid_grid.notes import listed


class Roster:
    def __init__(
        self,
        buses: Sequence[str],
        *,
        heartbeat_s: float,
        notify: Callable[[NoticeKind, str], None],
        is_site: bool = True,
        on_change: Callable[[str, str | None], None] = lambda bus, holder: None,
    ) -> None:
        self.holders: dict[str, str] = {}
        self._buses = buses
        self._timeout_s = 4 * heartbeat_s
        self._notify = notify
        self._is_site = is_site
        self._on_change = on_change
        self._heard_s: dict[str, float] = {}
        self._connections: dict[str, int] = {}
        self._ready: set[str] = set()
        self._gone: set[str] = set()
        self._stuck: set[str] = set()
        self._alone: set[str] = set()
        self._loops: dict[str, str] = {}
        """The line that each agent names, while it holds still for a loop."""

    @property
    def offline(self) -> list[str]:
        return [bus for bus in self._buses if bus not in self.holders]

    @property
    def devices_stuck(self) -> list[str]:
        return sorted(self._stuck)

    @property
    def alone(self) -> list[str]:
        return sorted(self._alone)

    @property
    def loops(self) -> list[str]:
        return sorted(set(self._loops.values()))

    @property
    def all_ready(self) -> bool:
        return len(self._ready) == len(self._buses)

    def added_to(self, summary: Summary) -> Summary:
        """The summary with what the agents report of themselves."""
        summary = replace(
            summary, agents_offline=self.offline, devices_stuck=self.devices_stuck, loops=self.loops
        )
        return replace(summary, ac=replace(summary.ac, agents_alone=self.alone)) if summary.ac else summary

    def hear(self, now_s: float, bus: str, status: Status) -> None:
        """Take in an agent's status. `bus` must be one of the roster's."""
        if status.online and bus not in self.holders:
            self.holders[bus] = status.instance
            self._on_change(bus, status.instance)
            if bus in self._gone:
                self._gone.discard(bus)
                self._notify("recovery", f"the agent of {bus} is back")
        if self.holders.get(bus) != status.instance:
            return
        if not status.online:
            if status.connection >= self._connections[bus]:  # else it has connected anew since
                self._release([bus], "stopped")
            return
        self._connections[bus] = status.connection
        self._heard_s[bus] = now_s
        if status.ready:
            self._ready.add(bus)
        if status.alone:
            self._alone.add(bus)
        else:
            self._alone.discard(bus)
        self._note_device(bus, status)
        self._note_loop(bus, status.loop)

    def _note_device(self, bus: str, status: Status) -> None:
        if status.device_stuck and bus not in self._stuck:
            self._stuck.add(bus)
            self._notify("fault", f"{self._device_of(bus)} does not take its set-points")
        elif not status.device_stuck and bus in self._stuck:
            self._stuck.remove(bus)
            if status.device_setpoint_kw is not None:  # else it is off, or its agent is blind
                self._notify("recovery", f"{self._device_of(bus)} is no longer reported stuck")

    def _device_of(self, bus: str) -> str:
        return f"a device at {bus}" if self._is_site else f"the supplier of {bus}"

    def _note_loop(self, bus: str, line: str | None) -> None:
        if line:
            if not self._loops:
                self._notify("fault", f"the agents hold still for a loop through {printable(line)}")
            self._loops[bus] = line
        elif self._loops.pop(bus, None) and not self._loops:
            self._notify("recovery", "the agents no longer find a loop")

    def expire(self, now_s: float) -> None:
        """Release the buses whose agents have been silent for too long."""
        silent = [bus for bus in self.holders if now_s - self._heard_s[bus] > self._timeout_s]
        if silent:
            self._release(silent, "silent")

    def _release(self, buses: list[str], why: str) -> None:
        for bus in buses:
            del self.holders[bus]
            self._on_change(bus, None)
            self._stuck.discard(bus)
            self._alone.discard(bus)
            self._loops.pop(bus, None)
        self._gone.update(buses)
        self._notify("fault", f"agent {why}: {listed(buses)}")
