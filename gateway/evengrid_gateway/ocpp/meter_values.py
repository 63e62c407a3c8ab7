"""Turns the sampled values of a MeterValues message into currents, voltages, power and energy."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from evengrid_gateway.ocpp.link import Payload

CURRENT = "Current.Import"
POWER = "Power.Active.Import"
ENERGY = "Energy.Active.Import.Register"
VOLTAGE = "Voltage"
MEASURANDS = (CURRENT, POWER, ENERGY, VOLTAGE)
_FACTORS: Mapping[str, Mapping[str | None, float]] = {
    CURRENT: {None: 1.0, "A": 1.0},
    POWER: {None: 0.001, "W": 0.001, "kW": 1.0},
    ENERGY: {None: 0.001, "Wh": 0.001, "kWh": 1.0},
    VOLTAGE: {None: 1.0, "V": 1.0},
}
"""For each measurand, the factor from each of its units to A, kW, kWh or V."""
_TERMINALS = {"L1": 0, "L2": 1, "L3": 2, "L1-N": 0, "L2-N": 1, "L3-N": 2}
LARGEST_PLAUSIBLE = 1e9


class MeterSample(NamedTuple):
    """What a charger has measured. The mappings go by the phase that it names, counted from 0."""

    currents_a: Mapping[int, float] = {}
    volts: Mapping[int, float] = {}
    p_kw: float | None = None
    energy_kwh: float | None = None
    unnamed_a: float | None = None
    """A current that names no phase. Some chargers mean the sum by it, and others the highest."""

    @property
    def tells_the_draw(self) -> bool:
        return bool(self.currents_a) or self.p_kw is not None or self.unnamed_a is not None


NO_DRAW = MeterSample(currents_a={0: 0.0}, p_kw=0.0)


def sample_of(sampled_values: Iterable[Payload]) -> MeterSample:
    """Leaves out what is no plain number, has an unknown unit, or is not measured by the charger itself."""
    totals: dict[str, float] = {}
    by_phase: dict[str, dict[int, float]] = {name: {} for name in MEASURANDS}
    for each in sampled_values:
        measurand = each.get("measurand", ENERGY)
        factor = _FACTORS.get(measurand, {}).get(each.get("unit"))
        value = _number_in(each["value"])
        if factor is None or value is None or each.get("location") == "EV":
            continue
        if "phase" not in each:
            totals[measurand] = factor * value
        elif each["phase"] in _TERMINALS:
            by_phase[measurand][_TERMINALS[each["phase"]]] = factor * value
    sums = {name: sum(values.values()) for name, values in by_phase.items() if values} | totals
    return MeterSample(
        currents_a=by_phase[CURRENT],
        volts=by_phase[VOLTAGE],
        p_kw=sums.get(POWER),
        energy_kwh=sums.get(ENERGY),
        unnamed_a=totals.get(CURRENT),
    )


def _number_in(text: str) -> float | None:
    """Drops the sign, since a charger only draws."""
    try:
        value = abs(float(text))
    except ValueError:
        return None
    return value if math.isfinite(value) and value < LARGEST_PLAUSIBLE else None
