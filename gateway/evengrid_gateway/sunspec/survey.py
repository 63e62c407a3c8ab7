"""All that a device tells of itself, for `evengrid probe`. It only reads."""

from msgspec import Struct

from evengrid_gateway.modbus.port import Insistent, Missing, Port
from evengrid_gateway.modbus.registers import WordOrder
from evengrid_gateway.sunspec.block import ModelAddress, offered_blocks, read_block
from evengrid_gateway.sunspec.controls import CONTROL_MODELS, levers_of
from evengrid_gateway.sunspec.discovery import discover
from evengrid_gateway.sunspec.levers import Lever
from evengrid_gateway.sunspec.models import METERS
from evengrid_gateway.sunspec.nameplate import SunSpecNameplate, first_places, inverter_place, read_nameplate
from evengrid_gateway.sunspec.readings import CHARGE_POINTS, RawReading, charge_of, sample_of


class Readout(Struct, frozen=True, kw_only=True):
    model: int
    sample: RawReading | None = None
    missing: str | None = None
    """Why there is no sample."""


class Survey(Struct, frozen=True, kw_only=True):
    places: list[ModelAddress]
    nameplate: SunSpecNameplate
    inverter: Readout | None
    meters: list[Readout]
    soc: float | None
    levers: list[Lever]


async def survey(port: Port, order: WordOrder) -> Survey:
    """Raises `Missing` if it cannot even find the models."""
    places = await discover(port)
    nameplate = await read_nameplate(port, places, order)
    charges = map(charge_of, await offered_blocks(port, first_places(places, CHARGE_POINTS), order))
    soc = next((each for each in charges if each is not None), None)
    controls = await offered_blocks(port, first_places(places, CONTROL_MODELS), order)

    async def readout(place: ModelAddress) -> Readout:
        try:
            sample = sample_of(await read_block(Insistent(port), place, order), may_sleep=soc is None)
        except Missing as missing:
            return Readout(model=place.model, missing=str(missing))
        return Readout(model=place.model, sample=sample)

    inverter = inverter_place(places)
    return Survey(
        places=places,
        nameplate=nameplate,
        inverter=await readout(inverter) if inverter else None,
        meters=[await readout(place) for place in places if place.model in METERS],
        soc=soc,
        levers=[lever for block in controls for lever in levers_of([block], nameplate).values()],
    )
