"""What the formulas need beyond arithmetic, for a float and an array alike."""

from typing import Any

Num = Any
"""A float at one bus, or a numpy array with an entry for every bus or device."""


def larger(one: Num, other: Num) -> Num:
    if type(one) is float:
        return one if one > other else other
    return one.clip(other) if hasattr(one, "clip") else max(one, other)


def smaller(one: Num, other: Num) -> Num:
    return -larger(-one, -other)


def largest(values: Num) -> float:
    """Of an array, 0 if none is larger."""
    return values if type(values) is float else float(values.max(initial=0.0))


def total(values: Num) -> float:
    return values if type(values) is float else float(values.sum())
