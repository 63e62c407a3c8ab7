"""Ids for buses and devices whose names may be missing, repeated or unfit for a topic."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby

from evengrid_grid.names import MAX_ID_LENGTH, id_fault
from evengrid_grid.notes import counted, listed
from evengrid_importers.element import Element


def safe_id(text: str) -> str:
    """The nearest thing to `text` that is an id; empty if there is none."""
    if not id_fault(text):
        return text
    runs = groupby(text.strip()[: 4 * MAX_ID_LENGTH], key=lambda char: not id_fault(f"a{char}a"))
    plain = "".join("".join(chars) if allowed else "_" for allowed, chars in runs)
    return plain.lstrip(" -.")[:MAX_ID_LENGTH].rstrip()


def unique_ids(elements: Sequence[Element], *, stand_ins: Sequence[str]) -> list[str]:
    """A name that is fit and unique is kept. Any other gets, or gives way to, its stand-in."""
    wanted = [safe_id(element.name) for element in elements]
    times_wanted = Counter(wanted)
    times_typed = Counter(element.name for element in elements)
    ids = []
    for element, name in zip(elements, wanted, strict=True):
        is_own = name == element.name and times_typed[name] == 1
        ids.append(name if is_own or times_wanted[name] == 1 else "")
    taken = set(ids)
    for i, stand_in in enumerate(stand_ins):
        if not ids[i]:
            ids[i] = unused_id(safe_id(f"{wanted[i][:40]} {stand_in}".strip()), taken)
            taken.add(ids[i])
    return ids


def bus_ids(buses: Sequence[Element], notes: list[str]) -> list[str]:
    ids = unique_ids(buses, stand_ins=[str(bus.key) for bus in buses])
    changed = [
        f"{bus.name!r} is {new!r}" if bus.name else f"{bus.label} is {new!r}"
        for bus, new in zip(buses, ids, strict=True)
        if new != (bus.name or str(bus.key))
    ]
    if changed:
        notes.append(f"{counted(len(changed), 'bus')} renamed, to be unique and safe: {listed(changed, 4)}")
    return ids


def unused_id(name: str, taken: set[str]) -> str:
    found = name
    attempt = 1
    while found in taken:
        attempt += 1
        found = f"{name[:56]}_{attempt}"
    return found
