"""One real device or meter: its latest reading, and the writes that bring it to its order."""

from msgspec.structs import replace

from evengrid_gateway.adapters import ProtocolAdapter
from evengrid_gateway.point_map import PointMap
from evengrid_gateway.readings import Asleep, DeviceError, RawReading
from evengrid_gateway.writer import Clock

NOT_YET = DeviceError("not read yet")
MEET_AGAIN_S = 10.0
PLAUSIBLE_PU = (0.5, 1.5)


class Driver:
    def __init__(
        self, point_map: PointMap, source: ProtocolAdapter, *, clock: Clock, voltage_kv: float, poll_s: float
    ) -> None:
        self.point_map = point_map
        self.source = source
        self._clock = clock
        self._voltage_kv = voltage_kv
        self._fresh_for_s = 2 * poll_s + point_map.timeout_s
        self._latest: RawReading | DeviceError = NOT_YET
        self._read_s = clock()
        self._met_s = self._read_s
        self._given: set[str] = set()

    @property
    def latest(self) -> RawReading | DeviceError:
        """Its power is positive as the file's entry says."""
        is_old = self._clock() > self._read_s + self._fresh_for_s
        return (
            DeviceError("it answers too slowly")
            if is_old and isinstance(self._latest, RawReading)
            else self._latest
        )

    async def poll(self) -> None:
        try:
            self._latest = self._vetted(await self.source.read(self._clock()))
            self._read_s = self._met_s = self._clock()
        except DeviceError as missing:
            self._latest = missing.with_traceback(None)
            if self._clock() > self._met_s + MEET_AGAIN_S and not isinstance(missing, Asleep):
                self._met_s = self._clock()
                self._given.clear()
                self.source.reset()

    def _vetted(self, sample: RawReading) -> RawReading:
        entry = self.point_map.reader
        low_pu, high_pu = PLAUSIBLE_PU
        for phase, voltage_kv in zip("ABC", sample.voltages_kv, strict=False):
            if not low_pu <= voltage_kv / self._voltage_kv <= high_pu:
                raise DeviceError(
                    f"phase {phase} reads {voltage_kv / self._voltage_kv:.2f} of the nominal voltage"
                )
        values = {
            "reactive power": sample.q_kvar,
            "current": sample.currents_a,
            "voltage": sample.voltages_kv,
        }
        given = {name for name, value in values.items() if value not in (None, ())}
        if lost := self._given - given:
            raise DeviceError(f"its {min(lost)} is no longer given")
        self._given = given
        sign = -1.0 if entry.invert else 1.0
        kvar_sign = -sign if entry.invert_kvar else sign
        q_kvar = None if sample.q_kvar is None else kvar_sign * sample.q_kvar
        return replace(sample, p_kw=sign * sample.p_kw, q_kvar=q_kvar)
