"""Argument types that refuse a bad number by the name of its flag."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")


def _checked(
    convert: Callable[[str], Value], allowed: Callable[[Value], bool], wanted: str
) -> Callable[[str], Value]:
    def parse(text: str) -> Value:
        try:
            if allowed(value := convert(text)):
                return value
        except ValueError:
            pass
        raise ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return parse


finite = _checked(float, math.isfinite, "a finite number")
positive = _checked(float, lambda value: 1e-9 <= value <= 1e12, "a number above 0")
non_negative = _checked(float, lambda value: 0 <= value <= 1e12, "a number, 0 or more")
band = _checked(float, lambda value: value >= 0, "a number, 0 or more, or inf")
probability = _checked(float, lambda value: 0 <= value <= 1, "a share from 0 to 1, such as 0.2")
count = _checked(int, lambda value: value >= 1, "a whole number, 1 or more")
port = _checked(int, lambda value: 0 <= value <= 65535, "a port from 0 to 65535")
