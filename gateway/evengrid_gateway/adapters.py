"""The interface of a protocol adapter, and the two adapters whose every register or topic the file names."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from msgspec.structs import replace

from evengrid_gateway.control_points import (
    ControlPoint,
    ControlPoints,
    Direction,
    PointWrite,
    WritablePoint,
)
from evengrid_gateway.entries import (
    BY_PHASE,
    PHASE_POWERS,
    POWER_SETTINGS,
    READINGS,
    ModbusEntry,
    Register,
    RegisterEntry,
    Topic,
    TopicEntry,
)
from evengrid_gateway.modbus.port import (
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ModbusErrorResponse,
    ModbusPort,
    read_retrying_zeros,
)
from evengrid_gateway.modbus.registers import NumberType, decode, encode, size_of
from evengrid_gateway.modbus.writing import RegisterWriter
from evengrid_gateway.readings import DeviceError, RawReading
from evengrid_grid.numeric import Span
from evengrid_grid.schema.circuit import ROOT_3

KV_PER_PHASE_VOLT = ROOT_3 / 1000
LARGEST_PLAUSIBLE = 1e12
MOST_PAYLOAD_BYTES = 2**16


class ProtocolAdapter(Protocol):
    """How a driver reads and writes through one entry. Each coroutine raises `DeviceError` if it fails."""

    make: str = ""
    """The manufacturer and model, if the device gives them."""
    note: str = ""
    """What its template says of itself."""
    cautions: Sequence[str] = ()
    """What an installer should know of the device's own settings, as phrases that follow its name."""

    @property
    def writes(self) -> int | None:
        """The number of writes so far, if they are bounded."""
        return None

    async def read(self, now_s: float) -> RawReading: ...

    async def read_control_points(self) -> ControlPoints:
        """Returns what can be set on the device, with the values that it holds now."""

    async def write(self, writes: Sequence[PointWrite]) -> None:
        """Sends one request. If there are several writes, their addresses are consecutive."""

    def read_afresh(self) -> None:
        """From now on, asks a device that sends samples at its own pace for one at every poll."""
        return

    def reset(self) -> None:
        """Discards what was discovered about the device, which may have restarted or been replaced."""
        return


class ModbusAdapter(ProtocolAdapter):
    """What the adapters on Modbus share: writing, and standing in for a register that cannot be read back."""

    def __init__(self, entry: ModbusEntry, port: ModbusPort) -> None:
        self._port = port
        self._word_order = entry.word_order
        self._writer = RegisterWriter(port, only=entry.write_function)
        self._acknowledged: dict[int, float] = {}

    def reset(self) -> None:
        self._acknowledged.clear()

    async def write(self, writes: Sequence[PointWrite]) -> None:
        words = [word for each in writes for word in encode(each.number, each.point.kind, self._word_order)]
        await self._writer.write(writes[0].point.address, words)
        self._acknowledged |= {each.point.address: each.number for each in writes}

    def _as_known(self, point: WritablePoint, *, is_limit: bool = False) -> WritablePoint:
        """Gives a write-only point what it last acknowledged. A limit that reads 0 may be such a point."""
        if not (point.is_write_only or (is_limit and point.readback == 0)):
            return point
        acknowledged = self._acknowledged.get(point.address)
        return replace(point, readback=acknowledged, is_write_only=point.is_write_only or bool(acknowledged))


class RegisterAdapter(ModbusAdapter):
    """Reads and writes the registers that a `modbus` entry names."""

    def __init__(
        self, entry: RegisterEntry, port: ModbusPort, *, rated_kw: float, is_unbalanced: bool = False
    ) -> None:
        super().__init__(entry, port)
        self.make = entry.title
        self.note = entry.note
        self._entry = entry
        self._rated_kw = rated_kw
        self._readings: dict[str, Sequence[Register]] = {
            name: each for name, each in entry.readings.items() if is_unbalanced or name not in PHASE_POWERS
        }
        if phases := entry.phase_indices:
            for name in self._readings.keys() & BY_PHASE:
                registers = self._readings[name]
                self._readings[name] = [registers[n] for n in phases] if len(registers) == 3 else registers
        self._write_only = {each.address for each in entry.settings.values() if each.write_only}

    async def _counts(self, registers: Iterable[Register]) -> dict[Register, float | None]:
        counts = {}
        for run in _in_runs(registers, joins=self._entry.join_reads):
            start = run[0].address
            size = sum(size_of(each.type) for each in run)
            try:
                words = await read_retrying_zeros(self._port, start, size, run[0].table)
            except ModbusErrorResponse as refusal:
                raise ModbusErrorResponse(refusal.code, f"register {start}") from None
            for each in run:
                own = words[each.address - start :][: size_of(each.type)]
                counts[each] = decode(own, each.type, self._word_order)
        return counts

    async def read(self, now_s: float) -> RawReading:
        entry = self._entry
        counts = await self._counts(each for registers in self._readings.values() for each in registers)
        values: dict[str, list[float]] = {name: [] for name in READINGS}
        for name, registers in self._readings.items():
            for register in registers:
                if (count := counts[register]) is None:
                    raise DeviceError(f"register {register.address} holds no value")
                values[name].append(count * register.scale)
        return _reading_of(values, step_a=_resolution(entry.current_a), step_v=_resolution(entry.voltage_v))

    async def _point(self, name: str, register: Register) -> WritablePoint:
        """Reads a setting. One whose read is refused is taken as write-only from then on."""
        count = None
        try:
            if register.address not in self._write_only:
                count = (await self._counts([register]))[register]
        except ModbusErrorResponse as refusal:
            if refusal.code not in (ILLEGAL_ADDRESS, ILLEGAL_FUNCTION):
                raise
            self._write_only.add(register.address)
            self.cautions = [*self.cautions, f"does not let {name} be read, so it is write-only ({refusal})"]
        point = WritablePoint(
            name=f"register {register.address}",
            address=register.address,
            kind=register.type,
            scale=register.scale,
            readback=count,
            is_write_only=count is None,
        )
        return self._as_known(point, is_limit=name == "limit_kw")

    async def read_control_points(self) -> ControlPoints:
        entry = self._entry
        points = {name: await self._point(name, register) for name, register in entry.settings.items()}
        modes = [(points[f"modes[{n}]"], each) for n, each in enumerate(entry.modes)]
        switches = [(points["enable"], entry.enable)] if entry.enable else []
        direction = entry.direction
        control = replace(
            _power_control(
                points, rated_kw=self._rated_kw, least_kw=entry.limit_kw.least if entry.limit_kw else 0.0
            ),
            direction=direction
            and Direction(points["direction"], direction.charge, direction.discharge, direction.idle),
            modes=tuple(PointWrite(point, each.value, "mode") for point, each in modes),
            enabled_as=entry.enable.value if entry.enable else 1,
            releases=tuple(
                PointWrite(point, each.released, "enable")
                for point, each in (*switches, *reversed(modes))
                if each.released is not None
            ),
            watchdog_s=entry.watchdog_s,
        )
        return {control.action: control}


def _in_runs(registers: Iterable[Register], *, joins: bool) -> list[list[Register]]:
    """Gives each register its own request, or with `joins` each run of registers without a gap."""
    runs: list[list[Register]] = []
    for each in sorted(set(registers), key=lambda register: (register.table, register.address)):
        last = runs[-1][-1] if runs and joins else None
        if last and (last.table, last.address + size_of(last.type)) == (each.table, each.address):
            runs[-1].append(each)
        else:
            runs.append([each])
    return runs


class _Received(NamedTuple):
    value: float | None
    at_s: float


class TopicAdapter(ProtocolAdapter):
    """Reads and writes the topics that an `mqtt` entry names. `publish` returns False without a broker."""

    def __init__(self, entry: TopicEntry, publish: Callable[[str, bytes], bool], *, rated_kw: float) -> None:
        self.entry = entry
        self._publish = publish
        self._rated_kw = rated_kw
        self._received: dict[Topic, _Received] = {}
        self._sent: dict[str, float] = {}
        self._echoed: dict[str, float] = {}
        """Each setting as the broker has echoed it, which is the only readback that a topic allows."""

    def receive(self, now_s: float, topic: str, payload: bytes | bytearray) -> None:
        """Takes in a message on any topic. Pass no retained message, since its age is unknown."""
        for name, setting in self.entry.settings.items():
            if setting.topic == topic and (echoed := _number_in(payload, setting.key)) is not None:
                sent = self._sent.get(name, echoed)
                self._echoed[name] = sent if math.isclose(sent, echoed, rel_tol=1e-5) else echoed
        for topics in self.entry.readings.values():
            for each in topics:
                if each.topic == topic:
                    value = _number_in(payload, each.key)
                    last = self._received.get(each)
                    # Some devices send only the keys that have changed.
                    if value is not None or not (each.key and last and last.value is not None):
                        self._received[each] = _Received(value=value, at_s=now_s)

    async def read(self, now_s: float) -> RawReading:
        values: dict[str, list[float]] = {name: [] for name in READINGS}
        for name, topics in self.entry.readings.items():
            for each in topics:
                received = self._received.get(each)
                if not received or now_s > received.at_s + self.entry.stale_s:
                    raise DeviceError(f"no value on {each.topic} for {self.entry.stale_s:g} s")
                if received.value is None:
                    under_key = f" under {each.key}" if each.key else ""
                    raise DeviceError(f"{each.topic} holds no number{under_key}")
                values[name].append(received.value * each.scale)
        return _reading_of(values)

    async def read_control_points(self) -> ControlPoints:
        points = {}
        for name, topic in self.entry.settings.items():
            kind: NumberType = "int32" if topic.whole else "float32"
            points[name] = WritablePoint(
                name=name, kind=kind, scale=topic.scale, readback=self._echoed.get(name), is_write_only=True
            )
        limit = _power_control(points, rated_kw=self._rated_kw)
        return {"ceiling": replace(limit, source=f"topic {self.entry.sent_topics[0]}")}

    async def write(self, writes: Sequence[PointWrite]) -> None:
        for each in writes:
            topic = self.entry.settings[each.point.name]
            payload: object = each.number if topic.whole else float(f"{each.number:.6g}")
            for level in reversed(topic.key.split(".") if topic.key else []):
                payload = {level: payload}
            if not self._publish(topic.topic, json.dumps(payload).encode()):
                self._echoed.clear()
                raise DeviceError("no broker")
            self._sent[each.point.name] = each.number


def _reading_of(
    values: Mapping[str, Sequence[float]], step_a: float = 0.0, step_v: float = 0.0
) -> RawReading:
    """Builds a reading from the scaled values under each key of `READINGS`. Raises `DeviceError`."""
    if any(abs(value) > LARGEST_PLAUSIBLE for each in values.values() for value in each):
        raise DeviceError("a value is absurdly large; check its type and word order")
    soc = values["soc"][0] if values["soc"] else None
    if soc is not None and not 0 <= soc <= 1:
        raise DeviceError(f"its charge reads {soc:g}, not 0 to 1; for a percentage, give scale: 0.01")
    return RawReading(
        p_kw=sum(values["p_kw"]),
        q_kvar=sum(values["q_kvar"]) if values["q_kvar"] else None,
        phase_kw=tuple(values["phase_kw"] or (values["p_kw"] if len(values["p_kw"]) == 3 else ())),
        phase_kvar=tuple(values["phase_kvar"] or (values["q_kvar"] if len(values["q_kvar"]) == 3 else ())),
        currents_a=tuple(map(abs, values["current_a"])),
        voltages_kv=tuple(KV_PER_PHASE_VOLT * each for each in values["voltage_v"]),
        step_a=step_a,
        step_kv=KV_PER_PHASE_VOLT * step_v,
        soc=soc,
        demand_kw=sum(values["demand_kw"]) if values["demand_kw"] else None,
    )


def _power_control(
    points: Mapping[str, WritablePoint], *, rated_kw: float, least_kw: float = 0.0
) -> ControlPoint:
    """Returns the control point that an entry's settings make up, each of which is under its key."""
    is_limit = "limit_kw" in points
    value = next(points[name] for name in POWER_SETTINGS if name in points)
    return ControlPoint(
        action="ceiling" if is_limit else "power",
        source=value.name,
        capability=Span(low=min(least_kw, rated_kw) if is_limit else -rated_kw, high=rated_kw),
        value=value,
        charging=points.get("charge_kw"),
        enable=points.get("enable"),
        timer=points.get("revert_s"),
        fallback=points.get("fallback_kw"),
    )


def _resolution(registers: Sequence[Register]) -> float:
    return max((abs(each.scale) for each in registers if each.type != "float32"), default=0.0)


def _number_in(payload: bytes | bytearray, key: str) -> float | None:
    """Returns the finite number under a dotted key of a JSON payload, or None if there is none."""
    try:
        found: Any = json.loads(payload) if len(payload) <= MOST_PAYLOAD_BYTES else None
        for level in key.split(".") if key else []:
            found = found[int(level)] if isinstance(found, list) else found[level]
        value = float(found)
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        return None
    return value if math.isfinite(value) and not isinstance(found, bool) else None
