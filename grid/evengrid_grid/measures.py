"""The figures that every view gives of a state, after those that `assess` judges against limits.

An entry in `MEASURES` reaches the text, the figures, the page, its metrics and the JSON.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from evengrid_grid.assess import Assessment
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.devices.pv import generation_name
from evengrid_grid.limits import MOST_UNBALANCE_PERCENT


@dataclass(frozen=True, kw_only=True)
class Measure:
    key: str
    """Its name in JSON and in the metrics, ending in its unit."""
    label: str
    unit: str
    description: str
    value_of: Callable[[Assessment], float | None]
    """Works out its value, or None if the state lacks a channel for it. The views then leave it out."""
    digits: int = 2
    is_built_in: bool = False
    """Whether a comparison and the plant's summary have a field for it, and so do not list it again."""
    limit: float | None = None
    """The value that a standard allows. It is reported against that, and gives no verdict."""

    def text(self, value: float, devices: Sequence[DevicePart] = ()) -> str:
        label = self.label.replace("PV", generation_name(devices, is_first_word=True))
        text = f"{label}: {value:z.{self.digits}f} {self.unit}".rstrip()
        if self.limit is None:
            return text
        return (
            f"{text}, {'ABOVE' if value > self.limit else 'within'} the standard's {self.limit:g} {self.unit}"
        )


def _tap_operations(found: Assessment) -> int | None:
    taps = found.state.ac and found.state.ac.taps
    return sum(each.operations for each in taps.values()) if taps else None


def _voltage_unbalance_percent(found: Assessment) -> float | None:
    factors = found.state.phases and found.state.phases.unbalance_factors
    return 100 * max(factors) if factors else None


def _missed_kwh(found: Assessment) -> float | None:
    loads = [each for each in found.state.devices if each.charging or each.missed_kwh]
    return sum([each.missed_kwh or 0.0 for each in loads]) if loads else None


MEASURES = [
    Measure(
        key="losses_kw",
        label="Losses",
        unit="kW",
        description="In the lines and transformers.",
        value_of=lambda found: found.state.ac.losses_kw if found.state.ac else None,
        is_built_in=True,
    ),
    Measure(
        key="curtailed_kw",
        label="PV curtailed",
        unit="kW",
        description="The sun that live PV leaves unused.",
        value_of=lambda found: found.withheld_kw("pv") if found.state.devices else None,
        is_built_in=True,
    ),
    Measure(
        key="dimmed_kw",
        label="Loads dimmed",
        unit="kW",
        description="What live flexible loads are denied.",
        value_of=lambda found: found.withheld_kw("load") if found.state.devices else None,
        is_built_in=True,
    ),
    Measure(
        key="missed_kwh",
        label="Energy missed",
        unit="kWh",
        description="What cars have left without, and what flexible loads have lost for good.",
        value_of=_missed_kwh,
    ),
    Measure(
        key="tap_operations",
        label="Tap operations",
        unit="",
        description="The steps that the automatic tap changers have taken.",
        value_of=_tap_operations,
        digits=0,
    ),
    Measure(
        key="voltage_unbalance_percent",
        label="Voltage unbalance",
        unit="%",
        description="The negative-sequence voltage over the positive-sequence one, at the worst bus.",
        value_of=_voltage_unbalance_percent,
        limit=MOST_UNBALANCE_PERCENT,
    ),
]


def measured(assessment: Assessment, *, among: Sequence[Measure] = MEASURES) -> dict[Measure, float]:
    """The value of each measure that the state has the channels for."""
    values = {measure: measure.value_of(assessment) for measure in among}
    return {measure: value for measure, value in values.items() if value is not None}


def measures_json(assessment: Assessment) -> dict[str, float]:
    return {measure.key: value for measure, value in measured(assessment).items()}


def added_measures(assessment: Assessment) -> dict[Measure, float]:
    """The values of the measures that are not built in."""
    return measured(assessment, among=[measure for measure in MEASURES if not measure.is_built_in])
