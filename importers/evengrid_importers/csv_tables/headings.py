"""What a heading means: its words give ideas and a unit, and the first rule that these fit names it."""

import re
from functools import lru_cache
from typing import NamedTuple

from evengrid_grid.files.tables import plain_key
from evengrid_importers.csv_tables.quantities import AT_BUSES, OF_BRANCHES, UNIT_KINDS, Vocabulary
from evengrid_importers.csv_tables.units import PER, UNITS, Unit, unit_of
from evengrid_importers.csv_tables.words import IDEAS, words_of

_IDEA_OF_UNIT = {"kw": "p", "kvar": "q", "kva": "s", "a": "i", "kv": "v", "m": "length", "mm2": "section"}
_LONGEST_HEADING = 120
_ALSO_WORDS = ("pf", "us", "ms", "va", "mi", "var", "pct")
"""Units only where a unit stands: in brackets or at the end. So are single letters."""


class Meaning(NamedTuple):
    name: str
    unit: Unit | None = None


class _Parts(NamedTuple):
    words: list[str]
    unit: Unit | None


@lru_cache(maxsize=4096)
def meaning_of(heading: str, *, of_branches: bool) -> Meaning | None:
    vocabulary = OF_BRANCHES if of_branches else AT_BUSES
    if len(heading) > _LONGEST_HEADING or not re.search(r"[^\W\d_]|#", heading):
        return None
    key = plain_key(heading)
    if key in vocabulary.fixed and not (key == "rate_a" and re.search(r"[(\[]", heading)):
        name, _, unit = vocabulary.fixed[key].partition(" ")
        return Meaning(name, UNITS[unit] if unit else None)
    parts = _parts(heading)
    return _by_rules(parts, vocabulary) or _by_rules(_Parts(words_of(heading), None), vocabulary)


def stated_unit(heading: str) -> Unit | None:
    return _parts(heading[:_LONGEST_HEADING]).unit


def lone_unit(text: str) -> Unit | None:
    """If the text is a unit and nothing else, such as `[kW]` or `in ohm/km`."""
    words = words_of(text[:_LONGEST_HEADING])
    return unit_of(words[1:] if words[:1] == ["in"] else words)


def fitted(name: str, unit: Unit) -> Unit | None:
    """The unit as one of that quantity. People write kW over reactive power, and kVA over a limit in kW."""
    kinds = UNIT_KINDS.get(name, ())
    if unit.kind in kinds:
        return unit
    if "kvar" in kinds and unit.kind in ("kw", "kva"):
        return Unit("kvar", unit.factor)
    return None


def _parts(heading: str) -> _Parts:
    for bracket in re.finditer(r"[(\[{]([^()\[\]{}]*)[)\]}]", heading):
        if unit := lone_unit(bracket[1]):
            words = words_of(f"{heading[: bracket.start()]} {heading[bracket.end() :]}")
            return _Parts(words[:1] if words in (["rate", "a"], ["rating", "a"]) else words, unit)
    words = words_of(heading)
    for size in (3, 2, 1):
        for start in range(len(words) - size, -1, -1):
            run = words[start : start + size]
            is_last = start + size == len(words) and start > 0
            if size == 1 and (len(run[0]) == 1 or run[0] in _ALSO_WORDS) and not is_last:
                continue
            if size == 1 and start and words[start - 1] in PER and UNITS.get(run[0], Unit("")).kind == "m":
                # "R per km" leaves no doubt that it is in ohms.
                return _Parts(words[: start - 1] + words[start + 1 :], unit_of(["ohm", *run]))
            if unit := unit_of(run):
                return _Parts(words[:start] + words[start + size :], unit)
    return _Parts(words, None)


def _by_rules(parts: _Parts, vocabulary: Vocabulary) -> Meaning | None:
    if any(word not in IDEAS for word in parts.words):
        return None
    ideas = {idea for word in parts.words for idea in IDEAS[word]}
    unit = parts.unit
    if unit and unit.kind in _IDEA_OF_UNIT and not ("q" in ideas and unit.kind in ("kw", "kva")):
        ideas.add(_IDEA_OF_UNIT[unit.kind])
    for rule in vocabulary.rules:
        if rule.needs <= ideas <= rule.needs | rule.may and (unit is None or fitted(rule.name, unit)):
            return Meaning(rule.name, unit and fitted(rule.name, unit))
    return None
