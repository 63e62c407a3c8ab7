"""A whole SunSpec device: the gateway's protocol adapter for it, and the read-out of `evengrid probe`."""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from evengrid_gateway.adapters import ProtocolAdapter
from evengrid_gateway.control_points import ControlAction, ControlPoint, ControlPoints, PointWrite
from evengrid_gateway.modbus.port import ModbusPort, RetryingPort
from evengrid_gateway.modbus.registers import WordOrder, encode
from evengrid_gateway.point_map import INVERTER_ROLES, SunSpecEntry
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

ACTIVE_POWER_ACTIONS: dict[str, tuple[ControlAction, ...]] = {
    "pv": ("ceiling",),
    "load": ("ceiling",),
    "battery": ("power",),
    "generator": ("power", "ceiling"),
}
"""For each role, the control actions that can set a device's active power, the best first."""


class SunSpecAdapter(ProtocolAdapter):
    def __init__(self, entry: SunSpecEntry, port: ModbusPort, *, role: str) -> None:
        """`role` is that of the device, or "line" for a line's meter."""
        self._entry = entry
        self._port = port
        self._role = role
        self._nameplate: SunSpecNameplate | None = None
        self._chain: list[ModelAddress] = []
        self._soc_model: ModelAddress | None = None
        self._controls: list[ModelAddress] | None = None
        self._identified_while_failing = False

    def reset(self) -> None:
        self._nameplate = None

    async def _identify(self) -> SunSpecNameplate:
        if not self._nameplate:
            self._chain = await discover(self._port, self._chain)
            if self._role == "battery":
                block = await _soc_block(self._port, self._chain, self._entry.word_order)
                self._soc_model = block.location if block else None
            self._controls = None
            self._nameplate = await read_nameplate(self._port, self._chain, self._entry.word_order)
            self.make = self._nameplate.make
        return self._nameplate

    async def _block(self, location: ModelAddress) -> ModelBlock:
        return await read_block(self._port, location, self._entry.word_order)

    def _measuring_location(self) -> ModelAddress:
        number = self._entry.meter
        meters = [location for location in self._chain if location.model in METERS]
        if self._role in INVERTER_ROLES and not number and (inverter := inverter_location(self._chain)):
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
            sample = reading_of(block, phases=self._entry.phases, may_sleep=self._role == "pv")
        except DeviceError:
            self._identified_while_failing |= is_new
            raise
        if self._identified_while_failing and not is_new:  # asleep, it may have hidden its controls
            self.reset()
            await self._identify()
        self._identified_while_failing = False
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
        active = next((action for action in ACTIVE_POWER_ACTIONS[self._role] if action in found), None)
        control_points = {
            action: found[action] for action in (active, "reactive") if active and action in found
        }
        if is_choosing and control_points:  # without any, it may be asleep, and is asked again
            sources = {each.source for each in control_points.values()}
            used = [block for block in blocks if f"model {block.location.model}" in sources]
            self._controls = [block.location for block in used]
            bars_grid_charging = any(block.count("ChaGriSet") == 0 for block in used)
            self.cautions = [
                "is set not to charge from the grid, which is left as it is"
            ] * bars_grid_charging
        return control_points

    def _candidates(self) -> list[ModelAddress]:
        control = self._entry.control
        # Model 124 has no reactive power, so that comes from 123.
        allowed = CONTROL_MODELS if control is None else (124, 123) if control == 124 else (control,)
        return first_locations(self._chain, [model for model in CONTROL_MODELS if model in allowed])

    async def write(self, writes: Sequence[PointWrite]) -> None:
        word_order = self._entry.word_order
        words = [word for each in writes for word in encode(each.number, each.point.kind, word_order)]
        await self._port.write(writes[0].point.address, words)


async def _soc_block(
    port: ModbusPort, chain: Sequence[ModelAddress], word_order: WordOrder
) -> ModelBlock | None:
    """Returns the best model that gives a state of charge, if the device has one."""
    blocks = await read_served_blocks(port, first_locations(chain, SOC_POINTS), word_order)
    return next((block for block in blocks if soc_of(block) is not None), None)


class ModelReading(Struct, frozen=True, kw_only=True):
    model: int
    sample: RawReading | None = None
    missing: str | None = None
    """The reason why `sample` is None."""


class ProbeResult(Struct, frozen=True, kw_only=True):
    locations: list[ModelAddress]
    nameplate: SunSpecNameplate
    inverter: ModelReading | None
    meters: list[ModelReading]
    soc: float | None
    control_points: list[ControlPoint]


async def probe_device(port: ModbusPort, word_order: WordOrder) -> ProbeResult:
    """Reads all that a device offers, and writes nothing. Raises `DeviceError` if it finds no model chain."""
    locations = await discover(port)
    nameplate = await read_nameplate(port, locations, word_order)
    soc_block = await _soc_block(port, locations, word_order)
    soc = soc_of(soc_block) if soc_block else None
    controls = await read_served_blocks(port, first_locations(locations, CONTROL_MODELS), word_order)

    async def read_model(location: ModelAddress) -> ModelReading:
        try:
            block = await read_block(RetryingPort(port), location, word_order)
            return ModelReading(model=location.model, sample=reading_of(block, may_sleep=soc is None))
        except DeviceError as error:
            return ModelReading(model=location.model, missing=str(error))

    inverter = inverter_location(locations)
    return ProbeResult(
        locations=locations,
        nameplate=nameplate,
        inverter=await read_model(inverter) if inverter else None,
        meters=[await read_model(location) for location in locations if location.model in METERS],
        soc=soc,
        control_points=[
            each for block in controls for each in control_points_of([block], nameplate).values()
        ],
    )
