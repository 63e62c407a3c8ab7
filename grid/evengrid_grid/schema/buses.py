"""A site's buses, and the voltages that they may have."""

from typing import Annotated

from pydantic import AfterValidator

from evengrid_grid.fields import Label, NonNegative, Number, Positive
from evengrid_grid.schema.parts import Node

HIGHEST_KV = 1200.0


def _in_kilovolts(voltage_kv: float) -> float:
    if voltage_kv > HIGHEST_KV:
        raise ValueError(f"{voltage_kv:g} is in volts; write kilovolts, {voltage_kv / 1000:g}")
    return voltage_kv


def _is_a_band(band_pu: tuple[float, float]) -> tuple[float, float]:
    low_pu, high_pu = band_pu
    if low_pu >= high_pu:
        raise ValueError(f"the lower end comes first, but {low_pu:g} is not below {high_pu:g}")
    if low_pu > 1.2 or not 0.8 <= high_pu <= 2:
        raise ValueError(
            f"[{low_pu:g}, {high_pu:g}] is not in per unit; 10% around the nominal voltage is [0.9, 1.1]"
        )
    return band_pu


Kilovolts = Annotated[Positive, AfterValidator(_in_kilovolts)]
VoltageBand = Annotated[tuple[NonNegative, NonNegative], AfterValidator(_is_a_band)]


class SiteBus(Node):
    label: Label = ""
    """Any text, for people."""
    load_kvar: Number = 0.0
    """Positive is inductive."""
    shunt_kw: Number = 0.0
    """What a fixed impedance draws at the nominal voltage."""
    shunt_kvar: Number = 0.0
    """Likewise; negative for a capacitor bank."""
    voltage_kv: Kilovolts | None = None
    """Nominal, line to line, if it is not the site's."""
    voltage_band_pu: VoltageBand | None = None
    """The lowest and the highest voltage allowed, if they are not the site's."""
