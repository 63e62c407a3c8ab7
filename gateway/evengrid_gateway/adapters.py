"""Devices and meters that are not SunSpec: the site's file names each register, or each topic."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from evengrid_gateway.control_points import Lever, Levers, Slot, Write
from evengrid_gateway.modbus.port import Port, read_past_zeros
from evengrid_gateway.modbus.registers import NumberType, decode, encode, size_of
from evengrid_gateway.point_map import (
    ORDERS,
    READINGS,
    Register,
    RegisterEntry,
    Topic,
    TopicEntry,
)
from evengrid_gateway.readings import Missing, RawReading
from evengrid_grid.numeric import Span

KV_PER_PHASE_VOLT = math.sqrt(3) / 1000
LARGEST = 1e12
MOST_PAYLOAD_BYTES = 2**16


def _sample_of(
    values: Mapping[str, Sequence[float]], *, step_a: float = 0.0, step_v: float = 0.0
) -> RawReading:
    if any(abs(value) > LARGEST for each in values.values() for value in each):
        raise Missing("a value is absurdly large; check its type and word order")
    soc = values["soc"][0] if values["soc"] else None
    if soc is not None and not 0 <= soc <= 1:
        raise Missing(f"its charge reads {soc:g}, not 0 to 1; for a percentage, give scale: 0.01")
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


def _levers_of(slots: Mapping[str, Slot], *, source: str, most_kw: float) -> Levers:
    lever = Lever(
        action="ceiling",
        source=source,
        reach=Span(low=0.0, high=most_kw),
        value=slots["limit_kw"],
        timer=slots.get("revert_s"),
        fallback=slots.get("fallback_kw"),
    )
    return {"ceiling": lever}


class _Plain:
    make = ""

    @property
    def cautions(self) -> list[str]:
        return []

    def forget(self) -> None:
        """There is nothing that it has found out."""


class RegisterSource(_Plain):
    def __init__(self, entry: RegisterEntry, port: Port, *, most_kw: float) -> None:
        self._entry = entry
        self._port = port
        self._most_kw = most_kw

    async def _count(self, register: Register) -> float | None:
        words = await read_past_zeros(self._port, register.address, size_of(register.type), register.table)
        return decode(words, register.type, self._entry.word_order)

    async def read(self, now_s: float) -> RawReading:
        entry = self._entry
        values: dict[str, list[float]] = {name: [] for name in READINGS}
        for name in READINGS:
            for register in getattr(entry, name):
                if (count := await self._count(register)) is None:
                    raise Missing(f"register {register.address} holds no value")
                values[name].append(count * register.scale)
        return _sample_of(values, step_a=_step_of(entry.current_a), step_v=_step_of(entry.voltage_v))

    async def read_levers(self) -> Levers:
        slots = {}
        for name in self._entry.named(ORDERS):
            register = getattr(self._entry, name)
            held = await self._count(register)
            slots[name] = Slot(
                name=name, address=register.address, kind=register.type, worth=register.scale, held=held
            )
        return _levers_of(slots, source=f"register {slots['limit_kw'].address}", most_kw=self._most_kw)

    async def write(self, writes: Sequence[Write]) -> None:
        for each in writes:
            await self._port.write(
                each.slot.address, encode(each.number, each.slot.kind, self._entry.word_order)
            )


def _step_of(registers: Sequence[Register]) -> float:
    return max((abs(each.scale) for each in registers if each.type != "float32"), default=0.0)


class _Heard(NamedTuple):
    value: float | None
    at_s: float


class TopicSource(_Plain):
    def __init__(self, entry: TopicEntry, publish: Callable[[str, bytes], bool], *, most_kw: float) -> None:
        """`publish` returns False while there is no broker."""
        self._entry = entry
        self._publish = publish
        self._most_kw = most_kw
        self._heard: dict[Topic, _Heard] = {}
        self._sent: dict[str, float] = {}
        self._passed_on: dict[str, float] = {}
        """By the broker's echo, which is all the reading back that a topic allows."""

    def hear(self, now_s: float, topic: str, payload: bytes | bytearray) -> None:
        """Not a retained message, whose age nobody knows."""
        for name in self._entry.named(ORDERS):
            order = getattr(self._entry, name)
            if order.topic == topic and (echoed := _number_in(payload, order.key)) is not None:
                sent = self._sent.get(name, echoed)
                self._passed_on[name] = sent if math.isclose(sent, echoed, rel_tol=1e-5) else echoed
        for name in READINGS:
            for each in getattr(self._entry, name):
                if each.topic == topic:
                    value = _number_in(payload, each.key)
                    last = self._heard.get(each)
                    # Some devices send only the keys that have changed.
                    if value is not None or not (each.key and last and last.value is not None):
                        self._heard[each] = _Heard(value=value, at_s=now_s)

    async def read(self, now_s: float) -> RawReading:
        values: dict[str, list[float]] = {name: [] for name in READINGS}
        for name in READINGS:
            for each in getattr(self._entry, name):
                heard = self._heard.get(each)
                if not heard or now_s > heard.at_s + self._entry.stale_s:
                    raise Missing(f"no value on {each.topic} for {self._entry.stale_s:g} s")
                if heard.value is None:
                    raise Missing(
                        f"{each.topic} holds no number" + (f" under {each.key}" if each.key else "")
                    )
                values[name].append(heard.value * each.scale)
        return _sample_of(values)

    async def read_levers(self) -> Levers:
        slots = {}
        for name in self._entry.named(ORDERS):
            topic = getattr(self._entry, name)
            kind: NumberType = "int32" if topic.whole else "float32"
            slots[name] = Slot(name=name, kind=kind, worth=topic.scale, held=self._passed_on.get(name))
        return _levers_of(slots, source=f"topic {self._entry.sent_topics[0]}", most_kw=self._most_kw)

    async def write(self, writes: Sequence[Write]) -> None:
        for each in writes:
            topic = getattr(self._entry, each.slot.name)
            payload: object = each.number if topic.whole else float(f"{each.number:.6g}")
            for level in reversed(topic.key.split(".") if topic.key else []):
                payload = {level: payload}
            if not self._publish(topic.topic, json.dumps(payload).encode()):
                self._passed_on.clear()
                raise Missing("no broker")
            self._sent[each.slot.name] = each.number


def _number_in(payload: bytes | bytearray, key: str) -> float | None:
    try:
        found: Any = json.loads(payload) if len(payload) <= MOST_PAYLOAD_BYTES else None
        for level in key.split(".") if key else []:
            found = found[int(level)] if isinstance(found, list) else found[level]
        value = float(found)
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        return None
    return value if math.isfinite(value) and not isinstance(found, bool) else None


class DataSource(Protocol):
    """Each of these raises `Missing`."""

    @property
    def make(self) -> str:
        """Empty if it does not say."""

    @property
    def cautions(self) -> list[str]: ...

    async def read(self, now_s: float) -> RawReading: ...

    async def read_levers(self) -> Levers: ...

    async def write(self, writes: Sequence[Write]) -> None:
        """Their slots follow one another."""

    def forget(self) -> None:
        """The device may have restarted, or been replaced."""
