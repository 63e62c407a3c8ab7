"""The meters and devices of a site under test, polled together and averaged."""

import asyncio
import math
import statistics
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from evengrid_gateway.charger import real_device
from evengrid_gateway.config import GatewayConfig
from evengrid_gateway.driver import Driver, GatewayIo
from evengrid_gateway.point_map import point_map_of
from evengrid_gateway.readings import DeviceError, GridPhases, RawReading

POLL_S = 0.5
AVERAGED_POLLS = 5


class Stopped(Exception):
    """The user has asked to stop."""


class Averaged(NamedTuple):
    mean: float
    error: float
    """The standard error of the mean."""


class MeanReading(NamedTuple):
    """A mean of some polls. A device's power is positive into the grid, and a line's from its `from` end."""

    p_kw: Averaged
    q_kvar: Averaged | None
    voltage_pu: Averaged | None
    """The mean of the phases, of which `voltages_pu` has each."""
    voltages_pu: tuple[float, ...]
    currents_a: tuple[float, ...]
    soc: float | None
    on_grid: GridPhases | None = None
    """The last poll's phases, on an unbalanced site."""


Readings = Mapping[str, MeanReading]
"""The readings of one moment, by the name of the line or device. What has none is left out."""


def _averaged(values: Sequence[float], step: float = 0.0) -> Averaged:
    spread = statistics.stdev(values) if len(values) > 1 else 0.0
    return Averaged(statistics.fmean(values), error=spread / math.sqrt(len(values)) + step / 2)


class Bench:
    def __init__(
        self, config: GatewayConfig, io: GatewayIo, sleep: Callable[[float], Awaitable[None]], *, writes: bool
    ) -> None:
        self.clock = io.clock
        self.writes = writes
        self.devices = {part.id: real_device(part, config, io, writes=writes) for part in config.devices}
        self.drivers = {
            line.name: Driver(line, point_map, config, io)
            for line in config.lines
            if line.closed and (point_map := point_map_of(line))
        }
        self.drivers |= {name: each.driver for name, each in self.devices.items() if each.driver}
        for driver in self.drivers.values():
            driver.adapter.read_afresh()
        self.silent: dict[str, DeviceError] = {}
        """Those that gave no reading at the start, with the reason. They are not polled again."""
        self.is_stopping = False
        self._config = config
        self._sleep = sleep
        self._central = io.central

    async def start(self) -> Readings:
        """Finds who answers, and returns their readings."""
        if self._central:
            await self._central.until_dialled_in(self._sleep_unless_stopped)
        await self.average()
        readings = await self.average()
        for name in self.drivers.keys() - readings.keys():
            latest = self.drivers[name].latest
            self.silent[name] = (
                latest if isinstance(latest, DeviceError) else DeviceError("it seldom answers")
            )
        return readings

    async def _sleep_unless_stopped(self, span_s: float) -> None:
        await self._sleep(span_s)
        if self.is_stopping:
            raise Stopped

    async def pause(self) -> None:
        await self._sleep(POLL_S)

    async def poll(self, *, without: Collection[str] = ()) -> Readings:
        """Waits a poll's time and reads. Raises `Stopped`, since a cancellation could come within a write."""
        return self._means([await self._poll(without)])

    async def average(self, between: Callable[[], Awaitable[object]] | None = None) -> Readings:
        polls = []
        for _ in range(AVERAGED_POLLS):
            if between:
                await between()
            polls.append(await self._poll(()))
        return self._means(polls)

    async def _poll(self, without: Collection[str]) -> dict[str, RawReading]:
        await self.pause()
        if self.is_stopping:
            raise Stopped
        polled = {name: each for name, each in self.drivers.items() if name not in (*self.silent, *without)}
        await asyncio.gather(*(each.poll() for each in polled.values()))
        return {name: raw for name, each in polled.items() if isinstance(raw := each.latest, RawReading)}

    def _means(self, polls: Sequence[Mapping[str, RawReading]]) -> Readings:
        found = {name: [each[name] for each in polls if name in each] for name in self.drivers}
        return {name: self._mean(name, raws) for name, raws in found.items() if 2 * len(raws) > len(polls)}

    def _mean(self, name: str, raws: Sequence[RawReading]) -> MeanReading:
        sign = -1.0 if name in self.devices and self.devices[name].part.role == "load" else 1.0
        nominal_kv = self._config.voltages_kv[self.drivers[name].bus]
        kvars = [sign * each.q_kvar for each in raws if each.q_kvar is not None]
        means_pu = [statistics.fmean(each.voltages_kv) / nominal_kv for each in raws if each.voltages_kv]
        phases_kv = zip(*(each.voltages_kv for each in raws), strict=False)
        return MeanReading(
            p_kw=_averaged([sign * each.p_kw for each in raws]),
            q_kvar=_averaged(kvars) if kvars else None,
            voltage_pu=_averaged(means_pu, raws[-1].step_kv / nominal_kv) if means_pu else None,
            voltages_pu=tuple(statistics.fmean(phase) / nominal_kv for phase in phases_kv),
            currents_a=tuple(map(statistics.fmean, zip(*(each.currents_a for each in raws), strict=False))),
            soc=raws[-1].soc,
            on_grid=raws[-1].on_grid,
        )
