"""The interface of a protocol adapter, and the two adapters whose every register or topic the file names."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from evengrid_gateway.control_points import ControlPoint, ControlPoints, PointWrite, WritablePoint
from evengrid_gateway.modbus.port import ModbusPort, read_retrying_zeros
from evengrid_gateway.modbus.registers import NumberType, decode, encode, size_of
from evengrid_gateway.point_map import READINGS, Register, RegisterEntry, Topic, TopicEntry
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
    cautions: Sequence[str] = ()
    """What an installer should know of the device's own settings, as phrases that follow its name."""

    async def read(self, now_s: float) -> RawReading: ...

    async def read_control_points(self) -> ControlPoints:
        """Returns what can be set on the device, with the values that it holds now."""

    async def write(self, writes: Sequence[PointWrite]) -> None:
        """Sends one request. If there are several writes, their addresses are consecutive."""

    def reset(self) -> None:
        """Discards what was discovered about the device, which may have restarted or been replaced."""
        return


class RegisterAdapter(ProtocolAdapter):
    """Reads and writes the registers that a `modbus` entry names."""

    def __init__(self, entry: RegisterEntry, port: ModbusPort, *, rated_kw: float) -> None:
        self._entry = entry
        self._port = port
        self._rated_kw = rated_kw

    async def _count(self, register: Register) -> float | None:
        size = size_of(register.type)
        words = await read_retrying_zeros(self._port, register.address, size, register.table)
        return decode(words, register.type, self._entry.word_order)

    async def read(self, now_s: float) -> RawReading:
        entry = self._entry
        values: dict[str, list[float]] = {name: [] for name in READINGS}
        for name, registers in entry.readings.items():
            for register in registers:
                if (count := await self._count(register)) is None:
                    raise DeviceError(f"register {register.address} holds no value")
                values[name].append(count * register.scale)
        return _reading_of(values, step_a=_resolution(entry.current_a), step_v=_resolution(entry.voltage_v))

    async def read_control_points(self) -> ControlPoints:
        points = {}
        for name, register in self._entry.settings.items():
            count = await self._count(register)
            points[name] = WritablePoint(
                name=name, address=register.address, kind=register.type, scale=register.scale, readback=count
            )
        return _power_limit(points, source=f"register {points['limit_kw'].address}", rated_kw=self._rated_kw)

    async def write(self, writes: Sequence[PointWrite]) -> None:
        for each in writes:
            words = encode(each.number, each.point.kind, self._entry.word_order)
            await self._port.write(each.point.address, words)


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
                name=name, kind=kind, scale=topic.scale, readback=self._echoed.get(name)
            )
        return _power_limit(points, source=f"topic {self.entry.sent_topics[0]}", rated_kw=self._rated_kw)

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
        currents_a=tuple(map(abs, values["current_a"])),
        voltages_kv=tuple(KV_PER_PHASE_VOLT * each for each in values["voltage_v"]),
        step_a=step_a,
        step_kv=KV_PER_PHASE_VOLT * step_v,
        soc=soc,
        demand_kw=sum(values["demand_kw"]) if values["demand_kw"] else None,
    )


def _power_limit(points: Mapping[str, WritablePoint], *, source: str, rated_kw: float) -> ControlPoints:
    """Returns the one control point that an entry's `limit_kw`, `revert_s` and `fallback_kw` make up."""
    limit = ControlPoint(
        action="ceiling",
        source=source,
        capability=Span(low=0.0, high=rated_kw),
        value=points["limit_kw"],
        timer=points.get("revert_s"),
        fallback=points.get("fallback_kw"),
    )
    return {"ceiling": limit}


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
