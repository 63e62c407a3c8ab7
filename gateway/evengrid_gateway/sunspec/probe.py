"""The read-out of `evengrid probe`: all that a SunSpec device offers."""

from msgspec import Struct

from evengrid_gateway.control_points import ControlPoint
from evengrid_gateway.entries import SunSpecEntry
from evengrid_gateway.modbus.port import ModbusPort, RetryingPort
from evengrid_gateway.readings import DeviceError, RawReading
from evengrid_gateway.sunspec.adapter import soc_block
from evengrid_gateway.sunspec.controls import CONTROL_MODELS, control_points_of
from evengrid_gateway.sunspec.measurements import reading_of, soc_of, wired_phases
from evengrid_gateway.sunspec.model_chain import ModelAddress, discover, read_block, read_served_blocks
from evengrid_gateway.sunspec.models import METERS
from evengrid_gateway.sunspec.nameplate import (
    SunSpecNameplate,
    first_locations,
    inverter_location,
    read_nameplate,
)


class ModelReading(Struct, frozen=True, kw_only=True):
    model: int
    sample: RawReading | None = None
    missing: str | None = None
    """The reason why `sample` is None."""
    phases: list[int] | None = None
    """The phases that are wired, counted from 0, if those are fewer than the model has."""


class ProbeResult(Struct, frozen=True, kw_only=True):
    locations: list[ModelAddress]
    nameplate: SunSpecNameplate
    inverter: ModelReading | None
    meters: list[ModelReading]
    soc: float | None
    control_points: list[ControlPoint]


async def probe_device(port: ModbusPort, entry: SunSpecEntry) -> ProbeResult:
    """Reads all that a device offers, and writes nothing. Raises `DeviceError` if it finds no model chain."""
    word_order = entry.word_order
    locations = await discover(port, base=entry.base)
    nameplate = await read_nameplate(port, locations, word_order)
    charge = await soc_block(port, locations, word_order)
    soc = soc_of(charge) if charge else None
    controls = await read_served_blocks(port, first_locations(locations, CONTROL_MODELS), word_order)

    async def read_model(location: ModelAddress) -> ModelReading:
        try:
            block = await read_block(RetryingPort(port), location, word_order)
            phases = wired_phases(block)
            sample = reading_of(block, phases=phases, may_sleep=soc is None)
            return ModelReading(model=location.model, sample=sample, phases=phases)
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
