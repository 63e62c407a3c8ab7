"""A SunSpec device's make and ratings, and which of its models describe the device itself."""

from collections.abc import Iterable, Mapping, Sequence

from msgspec import Struct

from evengrid_gateway.modbus.port import ModbusPort
from evengrid_gateway.modbus.registers import WordOrder
from evengrid_gateway.sunspec.model_chain import ModelAddress, ModelBlock, read_served_blocks
from evengrid_gateway.sunspec.models import COMMON, INVERTERS

_DESCRIBING = (COMMON, 120, 121, 124, 702, 713, 802)


class SunSpecNameplate(Struct, frozen=True, kw_only=True):
    """The make and the ratings that a device states. A rating that it does not give is None."""

    manufacturer: str
    model: str
    version: str
    serial: str
    rated_kw: float | None
    max_kw: float | None
    """The maximum power as the installer has set it. Percentages of active power refer to this."""
    rated_kva: float | None
    max_kvar: float | None
    absorbed_kvar: float | None
    charge_kw: float | None
    discharge_kw: float | None
    capacity_kwh: float | None

    @property
    def make(self) -> str:
        return f"{self.manufacturer} {self.model}".strip()


def first_locations(locations: Sequence[ModelAddress], models: Iterable[int]) -> list[ModelAddress]:
    """Returns the first instance of each of `models`. Later instances describe attached meters."""
    by_model = {location.model: location for location in reversed(locations)}
    return [by_model[model] for model in models if model in by_model]


def inverter_location(locations: Sequence[ModelAddress]) -> ModelAddress | None:
    inverters = [location for location in locations if location.model in INVERTERS]
    return min(inverters, key=lambda location: location.model != 701, default=None)


async def read_nameplate(
    port: ModbusPort, locations: Sequence[ModelAddress], word_order: WordOrder
) -> SunSpecNameplate:
    blocks = await read_served_blocks(port, first_locations(locations, _DESCRIBING), word_order)
    return nameplate_of({block.location.model: block for block in blocks})


def nameplate_of(blocks: Mapping[int, ModelBlock]) -> SunSpecNameplate:
    def rating(*points: tuple[int, str]) -> float | None:
        values = (blocks[model].value(name) for model, name in points if model in blocks)
        return next((abs(value) / 1000 for value in values if value), None)

    def text(name: str) -> str:
        return blocks[COMMON].text(name) if COMMON in blocks else ""

    rated_kw = rating((702, "WMaxRtg"), (120, "WRtg"), (121, "WMax"))
    max_kvar = rating((702, "VarMaxInj"), (702, "VarMaxInjRtg"), (121, "VArMaxQ1"), (120, "VArRtgQ1"))
    absorbed_kvar = rating((702, "VarMaxAbs"), (702, "VarMaxAbsRtg"), (121, "VArMaxQ4"), (120, "VArRtgQ4"))
    return SunSpecNameplate(
        manufacturer=text("Mn"),
        model=text("Md"),
        version=text("Vr"),
        serial=text("SN"),
        rated_kw=rated_kw,
        max_kw=rating((702, "WMax"), (121, "WMax")) or rated_kw,
        rated_kva=rating((702, "VAMax"), (702, "VAMaxRtg"), (121, "VAMax"), (120, "VARtg")),
        max_kvar=max_kvar,
        absorbed_kvar=absorbed_kvar or max_kvar,
        charge_kw=rating(
            (702, "WChaRteMax"),
            (702, "WChaRteMaxRtg"),
            (802, "WChaRteMax"),
            (120, "MaxChaRte"),
            (124, "WChaMax"),
        ),
        discharge_kw=rating(
            (702, "WDisChaRteMax"),
            (702, "WDisChaRteMaxRtg"),
            (802, "WDisChaRteMax"),
            (120, "MaxDisChaRte"),
            (124, "WChaMax"),
        ),
        capacity_kwh=rating((713, "WHRtg"), (802, "WHRtg"), (120, "WHRtg")),
    )
