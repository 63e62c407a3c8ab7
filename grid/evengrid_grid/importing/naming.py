"""Ids for buses whose names may be missing, repeated or unfit for a topic."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby

from evengrid_grid.importing.element import Element
from evengrid_grid.names import MAX_ID_LENGTH, id_fault
from evengrid_grid.notes import counted, listed


def safe_id(text: str) -> str:
    """The nearest thing to `text` that is an id; empty if there is none."""
    if not id_fault(text):
        return text
    runs = groupby(text.strip()[: 4 * MAX_ID_LENGTH], key=lambda char: not id_fault(f"a{char}a"))
    plain = "".join("".join(chars) if allowed else "_" for allowed, chars in runs)
    return plain.lstrip(" -.")[:MAX_ID_LENGTH].rstrip()


def bus_ids(buses: Sequence[Element], notes: list[str]) -> list[str]:
    """A name that is fit and unique is kept. Any other gets, or gives way to, the bus's index."""
    wanted = [safe_id(bus.name) for bus in buses]
    uses = Counter(wanted)
    typed = Counter(bus.name for bus in buses)
    ids = [
        name if name and (uses[name] == 1 or (name == bus.name and typed[name] == 1)) else ""
        for bus, name in zip(buses, wanted, strict=True)
    ]
    taken = set(ids)
    for i, bus in enumerate(buses):
        if not ids[i]:
            found = safe_id(f"{wanted[i][:40]} {bus.key}".strip())
            attempt = 1
            stem = found[:56]
            while found in taken:
                found = f"{stem}_{(attempt := attempt + 1)}"
            ids[i] = found
            taken.add(found)
    changed = [
        f"{bus.name!r} is {new!r}" if bus.name else f"{bus.label} is {new!r}"
        for bus, new in zip(buses, ids, strict=True)
        if new != (bus.name or str(bus.key))
    ]
    if changed:
        notes.append(f"{counted(len(changed), 'bus')} renamed, to be unique and safe: {listed(changed, 4)}")
    return ids
