"""An unbalanced island's lines as the central solver's arrays: all phases end to end, and all combinations.

So one `LineBlock` serves every phase of every line, and one `CombinedBlock` every limit on several phases.
"""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NamedTuple, TypeVar

import numpy as np

from evengrid_grid.arrays import Indices
from evengrid_grid.newton.coupling import Combination, combinations_of
from evengrid_grid.newton.problem import Branch
from evengrid_grid.phases import Conductor

Part = TypeVar("Part")


class StackedLines(NamedTuple):
    phases: Branch
    """Every line's L1, then every line's L2, and then L3."""
    combination: Combination
    combined_lines: Indices
    """The line of each entry of `combination`, as `conductors` has its conductor."""
    conductors: list[Conductor]

    @classmethod
    def of(cls, branches: Branch) -> "StackedLines":
        assert branches.phases
        count = len(branches.capacity_kva)
        combinations = combinations_of(branches)
        lines = [np.flatnonzero(each.capacity_kva) for each in combinations]
        return cls(
            phases=end_to_end(branches.phases.each, count),
            combination=end_to_end(combinations, count, lines),
            combined_lines=np.concatenate(lines),
            conductors=[each.conductor for each, its in zip(combinations, lines, strict=True) for _ in its],
        )


def end_to_end(parts: Sequence[Part], count: int, chosen: Sequence[Indices] | None = None) -> Part:
    """Join the fields of dataclasses along the axis of the `count` lines, or of the `chosen` ones of each."""
    first: Any = parts[0]

    def joined(values: Sequence[Any]) -> Any:
        if isinstance(values[0], list):
            return [joined(each) for each in zip(*values, strict=True)]
        if values[0] is None or isinstance(values[0], str):
            return values[0]
        zeros = np.zeros(np.broadcast_shapes((count,), *map(np.shape, values)))
        spread = [each + zeros for each in values]
        if chosen is not None:
            spread = [each[..., lines] for each, lines in zip(spread, chosen, strict=True)]
        return np.concatenate(spread, axis=-1)

    whole: Part = type(first)(
        **{each.name: joined([getattr(part, each.name) for part in parts]) for each in fields(first)}
    )
    return whole
