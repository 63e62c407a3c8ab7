"""Bounded numbers, ranges, and arithmetic that takes a float or a numpy array alike. It loads no numpy."""

import math
from typing import Annotated, Any, NamedTuple, TypeVar

from msgspec import Meta, Struct

Real = Annotated[float, Meta(ge=-1e30, le=1e30)]
"""A number that may cross the wire. The bounds shut out those that would overflow in a sum."""
NonNegative = Annotated[float, Meta(ge=0, le=1e30)]
Positive = Annotated[float, Meta(gt=0, le=1e30)]

Num = Any
"""A float, or a numpy array with an entry for every bus, device or time step."""
FloatOrArray = TypeVar("FloatOrArray", bound=Num)
"""A `Num` that a function returns in the form in which it was given."""
_SCALARS = (float, int)


class Span(NamedTuple):
    low: float
    high: float


def clamp(value: FloatOrArray, low: Num, high: Num) -> FloatOrArray:
    """Keep a float, or each entry of an array, within bounds. If a bound is an array, `value` must be one."""
    kept: FloatOrArray = value
    if not isinstance(value, _SCALARS):
        kept = kept.clip(low, high)
    elif low > kept:  # several times as fast as min and max
        kept = high if high < low else low
    elif high < kept:
        kept = high
    return kept


def square_root(value: Num) -> Num:
    return math.sqrt(value) if isinstance(value, _SCALARS) else value**0.5


def beside(rated_kva: Num, other: FloatOrArray) -> FloatOrArray:
    """The active or reactive power that a rating in kVA leaves room for, beside the other of the two."""
    room: FloatOrArray = square_root(clamp(rated_kva**2 - other**2, 0.0, math.inf))
    return room


def larger(one: Num, other: Num) -> Num:
    """The elementwise maximum. If either is an array, `one` must be."""
    if type(one) is float:
        return one if one > other else other
    return max(one, other) if isinstance(one, _SCALARS) else one.__array_namespace__().maximum(one, other)


def smaller(one: Num, other: Num) -> Num:
    """The elementwise minimum. If either is an array, `one` must be."""
    if type(one) is float:
        return one if one < other else other
    return min(one, other) if isinstance(one, _SCALARS) else one.__array_namespace__().minimum(one, other)


def largest(values: Num) -> float:
    """The float itself, or an array's greatest entry and at least 0."""
    return values if type(values) is float else float(values.max(initial=0.0))


def total(values: Num) -> float:
    return values if type(values) is float else float(values.sum())


class WireArray(Struct, frozen=True, gc=False, array_like=True, forbid_unknown_fields=True):
    """A struct whose fields are named in the code, and sent as an array of exactly those fields."""
