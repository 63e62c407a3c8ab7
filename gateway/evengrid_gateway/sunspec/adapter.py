"""What a station reads and writes through: here a SunSpec device, and in `named` anything else."""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from evengrid_gateway.control_points import Action, Lever, Levers, Write
from evengrid_gateway.modbus.port import Insistent, Port
from evengrid_gateway.modbus.registers import WordOrder, encode
from evengrid_gateway.point_map import SunSpecEntry
from evengrid_gateway.readings import Missing, RawReading
from evengrid_gateway.sunspec.controls import CONTROL_MODELS, levers_of
from evengrid_gateway.sunspec.measurements import CHARGE_POINTS, charge_of, sample_of
from evengrid_gateway.sunspec.model_chain import (
    ModelAddress,
    ModelBlock,
    discover,
    offered_blocks,
    read_block,
)
from evengrid_gateway.sunspec.models import METERS
from evengrid_gateway.sunspec.nameplate import SunSpecNameplate, first_places, inverter_place, read_nameplate

ACTIONS: dict[str, tuple[Action, ...]] = {
    "pv": ("ceiling",),
    "load": ("ceiling",),
    "battery": ("power",),
    "generator": ("power", "ceiling"),
}
"""By kind of device: what sets its active power, the best first."""


class SunSpecSource:
    def __init__(self, entry: SunSpecEntry, port: Port, *, kind: str) -> None:
        """`kind` is a device's, or "line"."""
        self.cautions: list[str] = []
        self._entry = entry
        self._port = port
        self._kind = kind
        self._nameplate: SunSpecNameplate | None = None
        self._places: list[ModelAddress] = []
        self._charge: ModelAddress | None = None
        self._controls: list[ModelAddress] | None = None
        self._was_met_unread = False

    @property
    def make(self) -> str:
        return f"{self._nameplate.manufacturer} {self._nameplate.model}".strip() if self._nameplate else ""

    def forget(self) -> None:
        self._nameplate = None

    async def _meet(self) -> SunSpecNameplate:
        if not self._nameplate:
            self._places = await discover(self._port, self._places)
            self._charge = await self._find_charge() if self._kind == "battery" else None
            self._controls = None
            self._nameplate = await read_nameplate(self._port, self._places, self._entry.word_order)
        return self._nameplate

    async def _find_charge(self) -> ModelAddress | None:
        places = first_places(self._places, CHARGE_POINTS)
        blocks = await offered_blocks(self._port, places, self._entry.word_order)
        return next((block.place for block in blocks if charge_of(block) is not None), None)

    async def _block(self, place: ModelAddress) -> ModelBlock:
        return await read_block(self._port, place, self._entry.word_order)

    def _measuring_place(self) -> ModelAddress:
        number = self._entry.meter
        meters = [place for place in self._places if place.model in METERS]
        if self._kind in ACTIONS and self._kind != "load" and not number:
            inverter = inverter_place(self._places)
            if inverter:
                return inverter
        if len(meters) < (number or 1):
            wanted = f"meter {number}" if number else "model to read"
            raise Missing(f"it has no {wanted}; see what `evengrid probe` finds")
        return meters[(number or 1) - 1]

    async def read(self, now_s: float) -> RawReading:
        is_new = not self._nameplate
        await self._meet()
        try:
            block = await self._block(self._measuring_place())
            sample = sample_of(block, phases=self._entry.phases, may_sleep=self._kind == "pv")
        except Missing:
            self._was_met_unread |= is_new
            raise
        if self._was_met_unread and not is_new:  # asleep, it may have hidden its ratings and controls
            self.forget()
            await self._meet()
        self._was_met_unread = False
        if not self._charge:
            return sample
        charge = await self._block(self._charge)
        if (soc := charge_of(charge)) is None:
            raise Missing("its charge is no longer given")
        return replace(sample, soc=soc, reserve_soc=(charge.value("MinRsvPct") or 0.0) / 100)

    async def read_levers(self) -> Levers:
        nameplate = await self._meet()
        entry = self._entry
        is_choosing = self._controls is None
        if self._controls is None:
            blocks = await offered_blocks(self._port, self._candidates(), entry.word_order)
        else:
            blocks = [await self._block(place) for place in self._controls]
        found = levers_of(blocks, nameplate, kvar_sign=-1 if entry.invert_kvar else 1)
        active = next((action for action in ACTIONS[self._kind] if action in found), None)
        levers = {action: found[action] for action in (active, "reactive") if active and action in found}
        if is_choosing and levers:  # else it may only be asleep, and is asked again
            sources = {lever.source for lever in levers.values()}
            used = [block for block in blocks if f"model {block.place.model}" in sources]
            self._controls = [block.place for block in used]
            is_barred = any(block.count("ChaGriSet") == 0 for block in used)
            self.cautions = ["is set not to charge from the grid, which is left as it is"] * is_barred
        return levers

    def _candidates(self) -> list[ModelAddress]:
        control = self._entry.control
        # 124 has no reactive power of its own.
        allowed = CONTROL_MODELS if control is None else (124, 123) if control == 124 else (control,)
        return first_places(self._places, [model for model in CONTROL_MODELS if model in allowed])

    async def write(self, writes: Sequence[Write]) -> None:
        order = self._entry.word_order
        words = [word for each in writes for word in encode(each.number, each.slot.kind, order)]
        await self._port.write(writes[0].slot.address, words)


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
