"""The gateway's protocol adapter for a SunSpec device."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from evengrid_gateway.adapters import ModbusAdapter
from evengrid_gateway.control_points import ControlAction, ControlPoints
from evengrid_gateway.entries import SunSpecEntry
from evengrid_gateway.modbus.port import ModbusPort
from evengrid_gateway.modbus.registers import WordOrder
from evengrid_gateway.point_map import INVERTER_ROLES
from evengrid_gateway.readings import DeviceError, RawReading
from evengrid_gateway.sunspec import hybrid
from evengrid_gateway.sunspec.controls import CONTROL_MODELS, control_points_of
from evengrid_gateway.sunspec.makes import make_of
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
OFFSET_DEAD_BAND = 0.02
"""A hybrid's limit follows its battery's power once that has moved by this share of the rating."""
INSEPARABLE = (
    "is a hybrid inverter that does not give its battery's own power. A set-point from the sum with its PV "
    "could discharge into an overload, so the battery is NOT WRITTEN; read it through a `modbus` entry, or "
    "give it `control: none`, or `hybrid: false` if it has no PV"
)


class SunSpecAdapter(ModbusAdapter):
    def __init__(self, entry: SunSpecEntry, port: ModbusPort, *, role: str, is_shared: bool = False) -> None:
        """`role` is the device's, or "line". With `is_shared`, the file has it as both PV and battery."""
        super().__init__(entry, port)
        self._entry = entry
        self._is_shared = is_shared
        self._is_hybrid = False
        self._battery_model: ModelAddress | None = None
        self._battery_kw = 0.0
        self._offset_kw = 0.0
        self._role = role
        self._nameplate: SunSpecNameplate | None = None
        self._chain: list[ModelAddress] = []
        self._soc_model: ModelAddress | None = None
        self._controls: list[ModelAddress] | None = None
        self._identified_while_failing = False

    def reset(self) -> None:
        super().reset()
        self._nameplate = None

    async def _identify(self) -> SunSpecNameplate:
        if not self._nameplate:
            self._chain = await discover(self._port, self._chain, base=self._entry.base)
            if self._role == "battery":
                block = await soc_block(self._port, self._chain, self._word_order)
                self._soc_model = block.location if block else None
            await self._identify_hybrid()
            self._controls = None
            self._nameplate = await read_nameplate(self._port, self._chain, self._word_order)
            self.make = self._nameplate.make
        return self._nameplate

    async def _identify_hybrid(self) -> None:
        stated = self._entry.hybrid
        has_pv = hybrid.has_pv(self._chain) if stated is None else stated
        self._is_hybrid = self._is_shared or (self._role == "battery" and has_pv and not self._entry.meter)
        locations = first_locations(self._chain, hybrid.BATTERY_POWER_MODELS) if self._is_hybrid else []
        blocks = await read_served_blocks(self._port, locations, self._word_order)
        self._battery_model = next(
            (each.location for each in blocks if hybrid.battery_kw(each) is not None), None
        )

    async def _own_share(self, whole: RawReading) -> RawReading:
        """If a hybrid does not give its battery's power, all counts as the PV's, where the file has that."""
        if not (self._battery_model or self._is_shared):
            return whole
        battery_kw = hybrid.battery_kw(await self._block(self._battery_model)) if self._battery_model else 0.0
        if battery_kw is None:
            raise DeviceError("its battery's power is no longer given")
        self._battery_kw = battery_kw
        return hybrid.share_of(whole, battery_kw, role=self._role, is_shared=self._is_shared)

    async def _block(self, location: ModelAddress) -> ModelBlock:
        return await read_block(self._port, location, self._word_order)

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
        may_sleep = self._role == "pv" and not self._is_shared
        try:
            block = await self._block(self._measuring_location())
            sample = reading_of(block, phases=self._entry.phase_indices, may_sleep=may_sleep)
        except DeviceError:
            self._identified_while_failing |= is_new
            raise
        if self._identified_while_failing and not is_new:  # asleep, it may have hidden its controls
            self.reset()
            await self._identify()
        self._identified_while_failing = False
        sample = await self._own_share(sample)
        if not self._soc_model:
            return sample
        charge = await self._block(self._soc_model)
        if (soc := soc_of(charge)) is None:
            raise DeviceError("its charge is no longer given")
        return replace(sample, soc=soc, reserve_soc=(charge.value("MinRsvPct") or 0.0) / 100)

    async def read_control_points(self) -> ControlPoints:
        nameplate = await self._identify()
        entry = self._entry
        if self._role == "battery" and self._is_hybrid and not self._battery_model:
            self.cautions = [INSEPARABLE]
            return {}
        is_choosing = self._controls is None
        if self._controls is None:
            blocks = await read_served_blocks(self._port, self._candidates(), entry.word_order)
        else:
            blocks = [await self._block(location) for location in self._controls]
        found = control_points_of(blocks, nameplate, kvar_sign=-1 if entry.invert_kvar else 1)
        if self._is_hybrid:  # the set-point of model 704 is for the whole inverter
            found.pop("power", None)
            found |= control_points_of([each for each in blocks if each.location.model == 124], nameplate)
        active = next((action for action in ACTIVE_POWER_ACTIONS[self._role] if action in found), None)
        has_kvar = not (self._is_shared and self._role == "battery")
        actions = [active, *["reactive"] * has_kvar] if active else []
        control_points = {action: found[action] for action in found if action in actions}
        if is_choosing and control_points:  # without any, it may be asleep, and is asked again
            sources = {each.source for each in control_points.values()}
            sources |= {found["power"].source} if self._is_shared and "power" in found else set()
            used = [block for block in blocks if f"model {block.location.model}" in sources]
            self._controls = [block.location for block in used]
            self.cautions = list(self._cautions(used))
        elif is_choosing and (template := make_of(nameplate.manufacturer).limit_template):
            self.cautions = [f"has no SunSpec control; add a `modbus` entry with `template: {template}`"]
        if ceiling := control_points.get("ceiling"):
            value = self._as_known(ceiling.value, is_limit=True)
            offset_kw = self._ceiling_offset_kw(found, rated_kw=ceiling.capability.high)
            control_points["ceiling"] = replace(ceiling, value=value, offset_kw=offset_kw)
        return control_points

    def _cautions(self, used: Sequence[ModelBlock]) -> Iterator[str]:
        if self._role == "battery" and any(block.count("ChaGriSet") == 0 for block in used):
            yield "is set not to charge from the grid, which is left as it is"
        if self._is_hybrid and not self._is_shared:
            yield "is a hybrid inverter; add its PV to the file, as a device with the same address"

    def _ceiling_offset_kw(self, found: ControlPoints, *, rated_kw: float) -> float:
        """A hybrid's limit is on its AC power, so it is the PV's limit plus the battery's power."""
        if not self._battery_model:
            return 0.0
        set_kw = found["power"].applied_value if "power" in found else None
        battery_kw = self._battery_kw if set_kw is None else set_kw
        if set_kw is not None or abs(battery_kw - self._offset_kw) > OFFSET_DEAD_BAND * rated_kw:
            self._offset_kw = battery_kw
        return self._offset_kw

    def _candidates(self) -> list[ModelAddress]:
        control = self._entry.control
        # Model 124 has no reactive power, so that comes from 123.
        allowed = CONTROL_MODELS if control is None else (124, 123) if control == 124 else (control,)
        return first_locations(self._chain, [model for model in CONTROL_MODELS if model in allowed])


async def soc_block(
    port: ModbusPort, chain: Sequence[ModelAddress], word_order: WordOrder
) -> ModelBlock | None:
    """Returns the best model that gives a state of charge, if the device has one."""
    blocks = await read_served_blocks(port, first_locations(chain, SOC_POINTS), word_order)
    return next((block for block in blocks if soc_of(block) is not None), None)
