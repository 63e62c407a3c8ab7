"""Devices and meters that are not SunSpec: the site's file names each register, or each topic."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from evengrid_gateway.control_points import ControlPoint, ControlPoints, PointWrite, WritablePoint
from evengrid_gateway.modbus.port import ModbusPort, read_retrying_zeros
from evengrid_gateway.modbus.registers import NumberType, decode, encode, size_of
from evengrid_gateway.point_map import (
    READINGS,
    SETTINGS,
    Register,
    RegisterEntry,
    Topic,
    TopicEntry,
)
from evengrid_gateway.readings import DeviceError, RawReading
from evengrid_grid.numeric import Span

KV_PER_PHASE_VOLT = math.sqrt(3) / 1000
LARGEST = 1e12
MOST_PAYLOAD_BYTES = 2**16


def _reading_of(
    values: Mapping[str, Sequence[float]], *, step_a: float = 0.0, step_v: float = 0.0
) -> RawReading:
    if any(abs(value) > LARGEST for each in values.values() for value in each):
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


def _control_points_of(points: Mapping[str, WritablePoint], *, source: str, most_kw: float) -> ControlPoints:
    control_point = ControlPoint(
        action="ceiling",
        source=source,
        capability=Span(low=0.0, high=most_kw),
        value=points["limit_kw"],
        timer=points.get("revert_s"),
        fallback=points.get("fallback_kw"),
    )
    return {"ceiling": control_point}


class _Plain:
    make = ""

    @property
    def cautions(self) -> list[str]:
        return []

    def reset(self) -> None:
        """There is nothing that it has found out."""


class RegisterAdapter(_Plain):
    def __init__(self, entry: RegisterEntry, port: ModbusPort, *, most_kw: float) -> None:
        self._entry = entry
        self._port = port
        self._most_kw = most_kw

    async def _count(self, register: Register) -> float | None:
        words = await read_retrying_zeros(
            self._port, register.address, size_of(register.type), register.table
        )
        return decode(words, register.type, self._entry.word_order)

    async def read(self, now_s: float) -> RawReading:
        entry = self._entry
        values: dict[str, list[float]] = {name: [] for name in READINGS}
        for name in READINGS:
            for register in getattr(entry, name):
                if (count := await self._count(register)) is None:
                    raise DeviceError(f"register {register.address} holds no value")
                values[name].append(count * register.scale)
        return _reading_of(values, step_a=_step_of(entry.current_a), step_v=_step_of(entry.voltage_v))

    async def read_control_points(self) -> ControlPoints:
        points = {}
        for name in self._entry.given_keys(SETTINGS):
            register = getattr(self._entry, name)
            readback = await self._count(register)
            points[name] = WritablePoint(
                name=name,
                address=register.address,
                kind=register.type,
                scale=register.scale,
                readback=readback,
            )
        return _control_points_of(
            points, source=f"register {points['limit_kw'].address}", most_kw=self._most_kw
        )

    async def write(self, writes: Sequence[PointWrite]) -> None:
        for each in writes:
            await self._port.write(
                each.point.address, encode(each.number, each.point.kind, self._entry.word_order)
            )


def _step_of(registers: Sequence[Register]) -> float:
    return max((abs(each.scale) for each in registers if each.type != "float32"), default=0.0)


class _Received(NamedTuple):
    value: float | None
    at_s: float


class TopicAdapter(_Plain):
    def __init__(self, entry: TopicEntry, publish: Callable[[str, bytes], bool], *, most_kw: float) -> None:
        """`publish` returns False while there is no broker."""
        self._entry = entry
        self._publish = publish
        self._most_kw = most_kw
        self._received: dict[Topic, _Received] = {}
        self._sent: dict[str, float] = {}
        self._echoed: dict[str, float] = {}
        """By the broker's echo, which is all the reading back that a topic allows."""

    def receive(self, now_s: float, topic: str, payload: bytes | bytearray) -> None:
        """Not a retained message, whose age nobody knows."""
        for name in self._entry.given_keys(SETTINGS):
            setting = getattr(self._entry, name)
            if setting.topic == topic and (echoed := _number_in(payload, setting.key)) is not None:
                sent = self._sent.get(name, echoed)
                self._echoed[name] = sent if math.isclose(sent, echoed, rel_tol=1e-5) else echoed
        for name in READINGS:
            for each in getattr(self._entry, name):
                if each.topic == topic:
                    value = _number_in(payload, each.key)
                    last = self._received.get(each)
                    # Some devices send only the keys that have changed.
                    if value is not None or not (each.key and last and last.value is not None):
                        self._received[each] = _Received(value=value, at_s=now_s)

    async def read(self, now_s: float) -> RawReading:
        values: dict[str, list[float]] = {name: [] for name in READINGS}
        for name in READINGS:
            for each in getattr(self._entry, name):
                received = self._received.get(each)
                if not received or now_s > received.at_s + self._entry.stale_s:
                    raise DeviceError(f"no value on {each.topic} for {self._entry.stale_s:g} s")
                if received.value is None:
                    raise DeviceError(
                        f"{each.topic} holds no number" + (f" under {each.key}" if each.key else "")
                    )
                values[name].append(received.value * each.scale)
        return _reading_of(values)

    async def read_control_points(self) -> ControlPoints:
        points = {}
        for name in self._entry.given_keys(SETTINGS):
            topic = getattr(self._entry, name)
            kind: NumberType = "int32" if topic.whole else "float32"
            points[name] = WritablePoint(
                name=name, kind=kind, scale=topic.scale, readback=self._echoed.get(name)
            )
        return _control_points_of(points, source=f"topic {self._entry.sent_topics[0]}", most_kw=self._most_kw)

    async def write(self, writes: Sequence[PointWrite]) -> None:
        for each in writes:
            topic = getattr(self._entry, each.point.name)
            payload: object = each.number if topic.whole else float(f"{each.number:.6g}")
            for level in reversed(topic.key.split(".") if topic.key else []):
                payload = {level: payload}
            if not self._publish(topic.topic, json.dumps(payload).encode()):
                self._echoed.clear()
                raise DeviceError("no broker")
            self._sent[each.point.name] = each.number


def _number_in(payload: bytes | bytearray, key: str) -> float | None:
    try:
        found: Any = json.loads(payload) if len(payload) <= MOST_PAYLOAD_BYTES else None
        for level in key.split(".") if key else []:
            found = found[int(level)] if isinstance(found, list) else found[level]
        value = float(found)
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        return None
    return value if math.isfinite(value) and not isinstance(found, bool) else None


class ProtocolAdapter(Protocol):
    """Each of these raises `DeviceError`."""

    @property
    def make(self) -> str:
        """Empty if it does not say."""

    @property
    def cautions(self) -> list[str]: ...

    async def read(self, now_s: float) -> RawReading: ...

    async def read_control_points(self) -> ControlPoints: ...

    async def write(self, writes: Sequence[PointWrite]) -> None:
        """Their slots follow one another."""

    def reset(self) -> None:
        """The device may have restarted, or been replaced."""
