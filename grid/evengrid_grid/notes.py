"""What a reader had to assume. The command line prints these; the Python API warns of them."""

import warnings
from collections.abc import Iterable, Sequence

from evengrid_grid.errors import printable


class AssumptionWarning(UserWarning):
    """An input left something open, or held something that is not modelled."""


class Caveat(str):
    """A note that may change the result, as opposed to a routine one. Any list of notes can hold it."""

    __slots__ = ()


def gravest_first(notes: Iterable[str]) -> list[str]:
    """The notes without repeats: first the caveats, then the routine ones, both in their order."""
    return list(dict.fromkeys(sorted(notes, key=lambda note: not isinstance(note, Caveat))))


def warn_of(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(printable(note), AssumptionWarning, stacklevel=3)


def listed(names: Sequence[str], most: int = 12) -> str:
    """The names joined by commas, with those beyond `most` only counted."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    """A count with its noun in the singular or plural, such as "2 buses"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s")


def in_kw(power_kw: float) -> str:
    return f"{round(power_kw, 3) + 0.0:,.3f}".rstrip("0").rstrip(".") + " kW"
