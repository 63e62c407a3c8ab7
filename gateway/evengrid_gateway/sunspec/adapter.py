"""What a station reads and writes through: here a SunSpec device, and in `given_keys` anything else."""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from evengrid_gateway.control_points import ControlAction, ControlPoint, ControlPoints, PointWrite
from evengrid_gateway.modbus.port import ModbusPort, RetryingPort
from evengrid_gateway.modbus.registers import WordOrder, encode
from evengrid_gateway.point_map import SunSpecEntry
from evengrid_gateway.readings import DeviceError, RawReading
from evengrid_gateway.sunspec.controls import CONTROL_MODELS, control_points_of
from evengrid_gateway.sunspec.measurements import SOC_POINTS, reading_of, soc_of
from evengrid_gateway.sunspec.model_chain import (
    ModelAddress,
    ModelBlock,
    discover,
    read_block,
    read_served_blocks,
)
from evengrid_gateway.sunspec.models import METERS
from evengrid_gateway.sunspec.nameplate import (
    SunSpecNameplate,
    first_locations,
    inverter_location,
    read_nameplate,
)

ACTIONS: dict[str, tuple[ControlAction, ...]] = {
    "pv": ("ceiling",),
    "load": ("ceiling",),
    "battery": ("power",),
    "generator": ("power", "ceiling"),
}
"""By kind of device: what sets its active power, the best first."""


class SunSpecAdapter:
    def __init__(self, entry: SunSpecEntry, port: ModbusPort, *, kind: str) -> None:
        """`kind` is a device's, or "line"."""
        self.cautions: list[str] = []
        self._entry = entry
        self._port = port
        self._kind = kind
        self._nameplate: SunSpecNameplate | None = None
        self._locations: list[ModelAddress] = []
        self._soc_model: ModelAddress | None = None
        self._controls: list[ModelAddress] | None = None
        self._was_identified_unread = False

    @property
    def make(self) -> str:
        return f"{self._nameplate.manufacturer} {self._nameplate.model}".strip() if self._nameplate else ""

    def reset(self) -> None:
        self._nameplate = None

    async def _identify(self) -> SunSpecNameplate:
        if not self._nameplate:
            self._locations = await discover(self._port, self._locations)
            self._soc_model = await self._find_soc_model() if self._kind == "battery" else None
            self._controls = None
            self._nameplate = await read_nameplate(self._port, self._locations, self._entry.word_order)
        return self._nameplate

    async def _find_soc_model(self) -> ModelAddress | None:
        locations = first_locations(self._locations, SOC_POINTS)
        blocks = await read_served_blocks(self._port, locations, self._entry.word_order)
        return next((block.location for block in blocks if soc_of(block) is not None), None)

    async def _block(self, location: ModelAddress) -> ModelBlock:
        return await read_block(self._port, location, self._entry.word_order)

    def _measuring_location(self) -> ModelAddress:
        number = self._entry.meter
        meters = [location for location in self._locations if location.model in METERS]
        if self._kind in ACTIONS and self._kind != "load" and not number:
            inverter = inverter_location(self._locations)
            if inverter:
                return inverter
        if len(meters) < (number or 1):
            wanted = f"meter {number}" if number else "model to read"
            raise DeviceError(f"it has no {wanted}; see what `evengrid probe` finds")
        return meters[(number or 1) - 1]

    async def read(self, now_s: float) -> RawReading:
        is_new = not self._nameplate
        await self._identify()
        try:
            block = await self._block(self._measuring_location())
            sample = reading_of(block, phases=self._entry.phases, may_sleep=self._kind == "pv")
        except DeviceError:
            self._was_identified_unread |= is_new
            raise
        if self._was_identified_unread and not is_new:  # asleep, it may have hidden its ratings and controls
            self.reset()
            await self._identify()
        self._was_identified_unread = False
        if not self._soc_model:
            return sample
        charge = await self._block(self._soc_model)
        if (soc := soc_of(charge)) is None:
            raise DeviceError("its charge is no longer given")
        return replace(sample, soc=soc, reserve_soc=(charge.value("MinRsvPct") or 0.0) / 100)

    async def read_control_points(self) -> ControlPoints:
        nameplate = await self._identify()
        entry = self._entry
        is_choosing = self._controls is None
        if self._controls is None:
            blocks = await read_served_blocks(self._port, self._candidates(), entry.word_order)
        else:
            blocks = [await self._block(location) for location in self._controls]
        found = control_points_of(blocks, nameplate, kvar_sign=-1 if entry.invert_kvar else 1)
        active = next((action for action in ACTIONS[self._kind] if action in found), None)
        control_points = {
            action: found[action] for action in (active, "reactive") if active and action in found
        }
        if is_choosing and control_points:  # else it may only be asleep, and is asked again
            sources = {control_point.source for control_point in control_points.values()}
            used = [block for block in blocks if f"model {block.location.model}" in sources]
            self._controls = [block.location for block in used]
            is_barred = any(block.count("ChaGriSet") == 0 for block in used)
            self.cautions = ["is set not to charge from the grid, which is left as it is"] * is_barred
        return control_points

    def _candidates(self) -> list[ModelAddress]:
        control = self._entry.control
        # 124 has no reactive power of its own.
        allowed = CONTROL_MODELS if control is None else (124, 123) if control == 124 else (control,)
        return first_locations(self._locations, [model for model in CONTROL_MODELS if model in allowed])

    async def write(self, writes: Sequence[PointWrite]) -> None:
        word_order = self._entry.word_order
        words = [word for each in writes for word in encode(each.number, each.point.kind, word_order)]
        await self._port.write(writes[0].point.address, words)


class ModelReading(Struct, frozen=True, kw_only=True):
    model: int
    sample: RawReading | None = None
    missing: str | None = None
    """Why there is no sample."""


class ProbeResult(Struct, frozen=True, kw_only=True):
    locations: list[ModelAddress]
    nameplate: SunSpecNameplate
    inverter: ModelReading | None
    meters: list[ModelReading]
    soc: float | None
    control_points: list[ControlPoint]


async def probe_device(port: ModbusPort, word_order: WordOrder) -> ProbeResult:
    """Raises `DeviceError` if it cannot even find the models."""
    locations = await discover(port)
    nameplate = await read_nameplate(port, locations, word_order)
    charges = map(soc_of, await read_served_blocks(port, first_locations(locations, SOC_POINTS), word_order))
    soc = next((each for each in charges if each is not None), None)
    controls = await read_served_blocks(port, first_locations(locations, CONTROL_MODELS), word_order)

    async def readout(location: ModelAddress) -> ModelReading:
        try:
            sample = reading_of(
                await read_block(RetryingPort(port), location, word_order), may_sleep=soc is None
            )
        except DeviceError as missing:
            return ModelReading(model=location.model, missing=str(missing))
        return ModelReading(model=location.model, sample=sample)

    inverter = inverter_location(locations)
    return ProbeResult(
        locations=locations,
        nameplate=nameplate,
        inverter=await readout(inverter) if inverter else None,
        meters=[await readout(location) for location in locations if location.model in METERS],
        soc=soc,
        control_points=[
            control_point
            for block in controls
            for control_point in control_points_of([block], nameplate).values()
        ],
    )
