"""The value types and the base class that every part of a grid file shares."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from evengrid_grid.names import id_fault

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


def _yaml_infinity(value: object) -> object:
    return "inf" if isinstance(value, str) and value.lower() in (".inf", "+.inf") else value


Id = Annotated[str, AfterValidator(_safe_id)]
Number = Annotated[float, Field(allow_inf_nan=False, ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(allow_inf_nan=False, ge=0, le=LARGEST)]
Positive = Annotated[float, Field(allow_inf_nan=False, gt=0, le=LARGEST), AfterValidator(_not_vanishing)]
Probability = Annotated[float, Field(allow_inf_nan=False, ge=0, le=1)]
Band = Annotated[float, BeforeValidator(_yaml_infinity), AfterValidator(_not_nan)]


class Part(BaseModel):
    """Immutable, and strict about keys so that a misspelt one is never ignored."""

    model_config = ConfigDict(frozen=True, extra="forbid", populate_by_name=True, coerce_numbers_to_str=True)
