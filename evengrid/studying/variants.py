"""The studies that are set side by side: one for each site, and for each combination of varied values."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from evengrid.studying.reading import StudyInput
from evengrid.studying.study import Request, Studying, Variant
from evengrid_grid.errors import EvengridError
from evengrid_grid.notes import gravest_first
from evengrid_grid.schema.changes import Changes, changed_values, changes_text, with_changes

Varied = Mapping[str | tuple[str, ...], Sequence[Any]]
"""The values to try for each ID.KEY. Several of those in a tuple change together, each value being a list."""
MOST_VARIANTS = 200


def studies_of(
    sites: Sequence[tuple[str, StudyInput]], request: Request, *, changes: Changes, varied: Varied
) -> tuple[list[Studying], list[str]]:
    """A study of each variant of these named sites, and the notes on all. Any bad variant is refused now."""
    combinations = _combinations(varied, most=MOST_VARIANTS // len(sites))
    if twice := [name for name in combinations[0] if name in changes]:
        raise EvengridError(f"{twice[0]} is both set and varied; give it once")
    if request.limit is not None and "control.limit" in {*changes, *combinations[0]}:
        raise EvengridError("--limit and control.limit are the same; give one of them")
    studies = []
    notes = []
    labels: Counter[str] = Counter()
    for (name, studied), combination in product(sites, combinations):
        own_notes = list(studied.notes)
        site = with_changes(studied.site, {**changes, **combination}, own_notes)
        notes += [type(note)(f"{name}: {note}") for note in own_notes] if sites[1:] else own_notes
        label = ", ".join(filter(None, [name if sites[1:] else "", changes_text(combination)]))
        labels[label] += 1
        variant = Variant(
            label=label if labels[label] == 1 else f"{label} ({labels[label]})",
            set=changed_values(site, {**changes, **combination}),
        )
        studies.append(Studying(studied._replace(site=site), request, variant))
    return studies, gravest_first(notes)


def _combinations(varied: Varied, *, most: int) -> list[dict[str, Any]]:
    """Every choice of one value for each entry, the last entry changing fastest."""
    choices = [_choices(names, values) for names, values in varied.items()]
    if math.prod(map(len, choices)) > most:
        raise EvengridError(f"that is more than {MOST_VARIANTS} variants; vary fewer values at once")
    names = Counter(name for each in choices for name in each[0])
    if twice := [name for name, count in names.items() if count > 1]:
        raise EvengridError(f"{twice[0]} is varied twice; give all its values at once")
    return [{name: value for each in chosen for name, value in each.items()} for chosen in product(*choices)]


def _choices(names: str | tuple[str, ...], values: Sequence[Any]) -> list[dict[str, Any]]:
    if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
        raise EvengridError(f"to vary {names}, give a list of values, not {values!r}")
    if isinstance(names, str):
        return [{names: value} for value in values]
    if not all(isinstance(each, list | tuple) and len(each) == len(names) for each in values):
        raise EvengridError(
            f"{', '.join(names)} vary together, so each variant is a list of {len(names)} values, "
            "as in [true,false],[false,true]"
        )
    return [dict(zip(names, each, strict=True)) for each in values]
