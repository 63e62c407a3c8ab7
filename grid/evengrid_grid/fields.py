"""The value types and the base class that every part of a grid file shares."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from evengrid_grid.names import id_fault
from evengrid_grid.phases import PHASES, PhaseName

# Far beyond any real grid, and near enough to 1 that no product or ratio overflows.
LARGEST = 1e12
SMALLEST = 1e-9


def _safe_id(text: str) -> str:
    if fault := id_fault(text):
        raise ValueError(fault)
    return text


def _not_vanishing(value: float) -> float:
    if value < SMALLEST:
        raise ValueError(f"must be at least {SMALLEST:g}, not {value:g}")
    return value


def _not_nan(value: float) -> float:
    if not value >= 0:
        raise ValueError(f"must be 0 or more, or inf, not {value:g}")
    return value


def _a_charge(value: float) -> float:
    if not 0 <= value <= 1:
        hint = f"; {value:g}% is {value / 100:g}" if 1 < value <= 100 else ""
        raise ValueError(f"a charge must be from 0 to 1, not {value:g}{hint}")
    return value


def per_unit(voltage_pu: float) -> float:
    if not 0.5 <= voltage_pu <= 1.5:
        raise ValueError(
            f"must be from 0.5 to 1.5, not {voltage_pu:g}; it is in per unit, where nominal is 1"
        )
    return voltage_pu


def _empty_as_text(value: object) -> object:
    return "" if value is None else value


def _yaml_infinity(value: object) -> object:
    return "inf" if isinstance(value, str) and value.lower() in (".inf", "+.inf") else value


def _phase_names(given: object) -> object:
    """Take L2 for [L2], and either case. The order is kept."""
    names = given.replace(",", " ").split() if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not names:
        raise ValueError("must name one, two or three phases, such as [L2] or [L1, L2, L3]")
    phases = [str(name).upper() for name in names]
    for name, phase in zip(names, phases, strict=True):
        if phase not in PHASES:
            raise ValueError(f"there is no phase {str(name)[:20]!r}; the phases are L1, L2 and L3")
        if phases.count(phase) > 1:
            raise ValueError(f"{phase} is named twice")
    return phases


Id = Annotated[str, AfterValidator(_safe_id)]
Number = Annotated[float, Field(allow_inf_nan=False, ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(allow_inf_nan=False, ge=0, le=LARGEST)]
Positive = Annotated[float, Field(allow_inf_nan=False, gt=0, le=LARGEST), AfterValidator(_not_vanishing)]
Probability = Annotated[float, Field(allow_inf_nan=False, ge=0, le=1)]
Charge = Annotated[Number, AfterValidator(_a_charge), Field(json_schema_extra={"minimum": 0, "maximum": 1})]
PerUnit = Annotated[
    Number, AfterValidator(per_unit), Field(json_schema_extra={"minimum": 0.5, "maximum": 1.5})
]
Label = Annotated[str, Field(max_length=1000), BeforeValidator(_empty_as_text)]
Phases = Annotated[tuple[PhaseName, ...], BeforeValidator(_phase_names)]
Band = Annotated[float, BeforeValidator(_yaml_infinity), AfterValidator(_not_nan)]


class Part(BaseModel):
    """The base of every part of a file: immutable, and strict so that a misspelt key is never ignored."""

    model_config = ConfigDict(frozen=True, extra="forbid", populate_by_name=True, coerce_numbers_to_str=True)


Quantity = Literal[
    "load_kw", "min_kw", "max_kw", "load_kvar", "available_kw", "demand_kw", "floor_kw", "schedule_kw",
    "schedule_kvar", "soc", "voltage_pu", "max_import_kw", "max_export_kw", "deferred_kwh",
    "load_l1_kw", "load_l2_kw", "load_l3_kw", "load_l1_kvar", "load_l2_kvar", "load_l3_kvar",
]  # fmt: skip
PHASE_LOADS_KW: tuple[Quantity, ...] = ("load_l1_kw", "load_l2_kw", "load_l3_kw")
PHASE_LOADS_KVAR: tuple[Quantity, ...] = ("load_l1_kvar", "load_l2_kvar", "load_l3_kvar")
PHASE_LOADS = PHASE_LOADS_KW + PHASE_LOADS_KVAR
KVAR_OF_LOAD: dict[Quantity, Quantity] = {
    "load_kw": "load_kvar",
    **dict(zip(PHASE_LOADS_KW, PHASE_LOADS_KVAR, strict=True)),
}
"""Each of a bus's active loads, with the reactive load that goes with it."""
