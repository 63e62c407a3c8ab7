"""A transformer's vector group, such as Dyn5: how its windings are joined, and which have a neutral."""

import re
from typing import NamedTuple

DEFAULT_VECTOR_GROUP = "Dyn5"
_WRITTEN = re.compile(r"(?P<high>D|YN?|ZN?)(?P<low>D|YN?|ZN?)(?P<clock>\d\d?)?")


class VectorGroup(NamedTuple):
    high: str
    """D, Y or YN."""
    low: str
    """d, y, yn, z or zn."""
    clock: int
    """The low side lags by this many times 30 degrees."""

    def __str__(self) -> str:
        return f"{self.high}{self.low}{self.clock}"

    @property
    def has_high_neutral(self) -> bool:
        """Whether the high side's neutral can carry a current, which the low side must balance."""
        return self.high == "YN" and self.low in ("d", "yn")

    @property
    def has_low_neutral(self) -> bool:
        return self.low.endswith("n")

    @property
    def passes_neutral(self) -> bool:
        """Whether a current in one side's neutral flows in the other's too, as it does in YNyn alone."""
        return self.high == "YN" and self.low == "yn"

    @property
    def zero_sequence_factor(self) -> float:
        """The usual zero-sequence impedance, as a multiple of the short-circuit impedance.

        A zigzag winding cancels the neutral's flux. In Yyn nothing does, and only the core's limbs bound it.
        """
        if self.low == "zn":
            return 0.1
        is_uncompensated = "D" not in (self.high, self.low.upper()) and not self.passes_neutral
        return 10.0 if is_uncompensated else 1.0


def vector_group_of(text: str) -> VectorGroup:
    """Read a nameplate's vector group, in any case. Without a clock number it is 5 or 0, whichever can be."""
    found = _WRITTEN.fullmatch(text.upper().replace(" ", ""))
    if not found:
        raise ValueError(f"unknown vector group {text!r}; it is like Dyn5, Dyn11, Yzn5, YNyn0 or YNd5")
    is_odd = found["high"].startswith("Y") != found["low"].startswith("Y")
    clock = int(found["clock"] or (5 if is_odd else 0))
    if clock > 11 or clock % 2 != is_odd:
        numbers = "an odd clock number, 1 to 11" if is_odd else "an even clock number, 0 to 10"
        raise ValueError(f"there is no vector group {text!r}; these windings have {numbers}")
    if found["high"].startswith("Z"):
        raise ValueError(f"{text} has a zigzag winding on its high side, which is not modelled")
    return VectorGroup(high=found["high"], low=found["low"].lower(), clock=clock)
