"""What a heading means: its words give concepts and a unit, and the first rule they fit names it."""

import re
from functools import lru_cache
from typing import NamedTuple

from evengrid_grid.files.tables import plain_key
from evengrid_grid.phases import PhaseName
from evengrid_importers.tables.words import CONCEPTS, PER, UNITS, Unit, phase_in, unit_of, words_of

SETTINGS = ("droop_kw_per_hz", "inertia_kw_s_per_hz", "ramp_kw_per_s")
OF_DEVICES = ("q_kvar", "min_kvar", "max_kvar", "rated_kva", "voltage_pu")
OF_BATTERIES = ("capacity_kwh", "soc", "efficiency")
ACTIVE = ("load_kw", "power_kw", "injection_kw", "p_kw", "pv_kw", "min_kw", "max_kw", "size_kw")
REACTIVE = ("load_kvar", "power_kvar", "injection_kvar", "q_kvar", "min_kvar", "max_kvar")
APPARENT = ("load_kva", "power_kva", "rated_kva")
LOADS = ("load_kw", "load_kva", "injection_kw")
BY_PHASE = (
    *LOADS, "load_kvar", "injection_kvar", "power_kw", "power_kvar", "power_kva", "p_kw", "q_kvar", "pv_kw",
)  # fmt: skip
"""The quantities that may have a column for each phase."""
RATINGS = ("capacity_kva", "rated_kva", "max_a", "fuse_a")
IDS = ("bus", "number", "name")
FLAGS = ("external", "closed", "open")
TEXTS = (
    *IDS,
    *FLAGS,
    "from",
    "to",
    "line",
    "kind",
    "type",
    "cable",
    "metal",
    "phases",
    "vector_group",
    "ignore",
)
"""The quantities that are not numbers. `ignore` is for what changes no result, such as coordinates."""

UNIT_KINDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(ACTIVE, ("kw", "pu")),
    **dict.fromkeys(REACTIVE, ("kvar", "pu")),
    **dict.fromkeys(APPARENT, ("kva", "pu")),
    **dict.fromkeys(("floor_kw", "coupling_kw", "pfe_kw"), ("kw",)),
    **dict.fromkeys(("max_a", "fuse_a"), ("a",)),
    **dict.fromkeys(("vn_kv", "hv_kv", "lv_kv"), ("kv",)),
    **dict.fromkeys(("voltage_pu", "min_pu", "max_pu"), ("pu",)),
    **dict.fromkeys(("r_ohm", "x_ohm", "r0_ohm", "x0_ohm"), ("ohm", "ohm/km", "pu", "percent")),
    **dict.fromkeys(("vk_percent", "vkr_percent", "i0_percent"), ("percent",)),
    "capacity_kva": ("kva", "kw", "pu"),
    "capacity_kwh": ("kwh",),
    "b_siemens": ("siemens", "siemens/km", "pu"),
    "c_nf": ("nf", "nf/km"),
    "length_m": ("m",),
    "mm2": ("mm2",),
}
"""The kinds of unit that each quantity may have. A quantity that is not here has no unit."""


class Rule(NamedTuple):
    name: str
    needs: frozenset[str]
    may: frozenset[str]


class Vocabulary(NamedTuple):
    fixed: dict[str, str]
    """Headings that no rule explains, each with its quantity and any unit that it implies."""
    rules: list[Rule]


def _rules(table: str) -> list[Rule]:
    """Parse rows of: quantity | concepts it needs, with commas between alternatives | those it may have."""
    rules = []
    for row in table.strip().splitlines():
        name, alternatives, may = row.split("|")
        for needs in alternatives.split(","):
            rules.append(
                Rule(name.strip(), needs=frozenset(needs.split()), may=frozenset([*may.split(), "of"]))
            )
    return rules


def _themselves(*names: str) -> dict[str, str]:
    return {name: name for name in names}


_IGNORED = "ignore lat lon lng latitude longitude zone area x_coord y_coord geo angle"
AT_BUSES = Vocabulary(
    fixed=_themselves(*SETTINGS, "soc", "efficiency", "kind", "external")
    | dict.fromkeys([*_IGNORED.split(), "x", "y", "va", "va_degree", "theta", "delta"], "ignore")
    | dict.fromkeys(("phase", "phases", "phasen", "phasing", "ph", "fase", "fases"), "phases")
    | {
        "bus_i": "bus",
        "bus_load": "load_kw",
        "no": "number",
        "n": "number",
        "active": "closed",
        "code": "type",
        "bus_code": "type",
    }
    | {"capacity_kwh": "capacity_kwh kwh", "capacity_mwh": "capacity_kwh mwh", "control": "type"}
    | {"floor_kw": "floor_kw kw", "floor_mw": "floor_kw mw", "floor_w": "floor_kw w"}
    | {"p_set": "power_kw mw", "q_set": "power_kvar mvar", "p_nom": "max_kw mw", "v_nom": "vn_kv"},
    rules=_rules("""
        bus            | bus                     | number name to closed load gen
        number         | number                  | load gen
        name           | name                    | load gen
        type           | type                    | bus load gen
        external       | slack, source           | slack source bus
        closed         | closed                  |
        power_factor   | pf, power factor        | load pf
        scaling        | scaling                 | factor
        load_kvar      | load q                  | power bus rated max closed injection
        load_kva       | load s                  | power bus rated max closed injection
        load_kw        | load                    | p power bus rated max closed injection
        injection_kvar | injection q             | power bus
        injection_kw   | injection               | p power bus
        pv_kw          | pv                      | p power gen rated max limit
        min_kvar       | q min                   | power gen
        max_kvar       | q max                   | power gen
        min_kw         | p min, power min        | p power gen
        max_kw         | p max, power max, gen max, gen limit, gen rated | p power gen rated limit max
        rated_kva      | s rated, s max, s gen   | power gen rated limit max
        q_kvar         | gen q                   | power
        p_kw           | gen                     | p power
        power_kvar     | q                       | power bus rated
        power_kva      | s                       | power bus
        power_kw       | p, power                | power bus rated
        size_kw        | limit, rated            | p power rated limit
        vn_kv          | v                       | rated bus
        voltage_pu     | v                       | bus slack
        min_pu         | min                     | v
        max_pu         | max                     | v
    """),
)
OF_BRANCHES = Vocabulary(
    fixed=_themselves("cable", "metal")
    | dict.fromkeys(("vector_group", "vectorgroup", "schaltgruppe"), "vector_group")
    | dict.fromkeys([*_IGNORED.split(), "c0", "angmin", "angmax", "phases"], "ignore")
    | dict.fromkeys(("rateb", "ratec", "rate_b", "rate_c", "shift", "shift_degree"), "ignore")
    | dict.fromkeys(("ratea", "rate_a"), "capacity_kva")
    | dict.fromkeys(("vkr_percent", "vkr", "ur", "ukr", "urr", "ur_percent"), "vkr_percent percent")
    | dict.fromkeys(("kv1", "kv_1", "v1_kv", "u1_kv", "un1_kv"), "hv_kv kv")
    | dict.fromkeys(("kv2", "kv_2", "v2_kv", "u2_kv", "un2_kv"), "lv_kv kv")
    | {"br_r": "r_ohm", "br_x": "x_ohm", "br_b": "b_siemens", "br_status": "closed", "active": "closed"}
    | {"i0_percent": "i0_percent percent", "i0": "i0_percent percent", "pfe_kw": "pfe_kw kw"}
    | {"coupling_kw": "coupling_kw kw", "coupling_mw": "coupling_kw mw", "coupling_w": "coupling_kw w"}
    | {
        "s_nom": "capacity_kva mva",
        "section": "line",
        "f_bus": "from",
        "t_bus": "to",
        "tb": "to",
        "num_parallel": "parallel",
    },
    rules=_rules("""
        from         | from, source, high bus  | bus end number name
        to           | to, end, low bus        | bus end number name
        bus          | bus                     | number name
        line         | line, number, name      | line number name cable transformer switch
        closed       | closed, switch          | line switch
        open         | open, tie               | line switch tie
        load_kvar    | load q                  | power to end bus rated
        load_kva     | load s                  | power to end bus rated
        load_kw      | load                    | p power to end bus rated
        load_kvar    | q to                    | power end bus
        load_kw      | p to                    | power end bus
        power_factor | pf, power factor        | load pf
        power_kvar   | q                       | power
        power_kw     | p, power                | power
        fuse_a       | fuse, switch i          | i rated limit
        max_a        | i                       | max limit rated line cable
        rated_kva    | s rated, s transformer  | power rated limit transformer
        capacity_kva | limit, s, rated p, rated power | p s power max limit rated line cable
        capacity_kva | max p, max power, max flow, limit flow | p s power max limit flow line
        r_ohm        | r                       | line cable
        x_ohm        | x                       | line cable
        r0_ohm       | r0                      | line cable
        x0_ohm       | x0                      | line cable
        b_siemens    | b                       | line
        c_nf         | c                       | line
        vk_percent   | z                       | transformer
        length_m     | length                  | line cable
        mm2          | section                 | cable line rated s
        metal        | metal                   | cable
        cable        | cable, type             | cable type line name
        hv_kv        | v high                  | rated end
        lv_kv        | v low                   | rated end
        vn_kv        | v                       | rated line
        ratio        | ratio                   | transformer
        parallel     | parallel                | number line cable
        derating     | derating                | factor
    """),
)


_CONCEPT_OF_UNIT = {"kw": "p", "kvar": "q", "kva": "s", "a": "i", "kv": "v", "m": "length", "mm2": "section"}
_LONGEST_HEADING = 120
_ALSO_WORDS = ("pf", "us", "ms", "va", "mi", "var", "pct")
"""Words that, like single letters, count as units only in brackets or at the end of a heading."""


class Meaning(NamedTuple):
    name: str
    unit: Unit | None = None
    phase: PhaseName | None = None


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
    if whole := _by_words(heading, vocabulary):
        return whole
    marked = phase_in(heading)
    meaning = _by_words(marked.rest, vocabulary) if marked else None
    return meaning._replace(phase=marked.phase) if marked and meaning and meaning.name in BY_PHASE else None


def _by_words(heading: str, vocabulary: Vocabulary) -> Meaning | None:
    return _by_rules(_parts(heading), vocabulary) or _by_rules(_Parts(words_of(heading), None), vocabulary)


def stated_unit(heading: str) -> Unit | None:
    return _parts(heading[:_LONGEST_HEADING]).unit


def lone_unit(text: str) -> Unit | None:
    """The unit, if the text is a unit and nothing else, such as `[kW]` or `in ohm/km`."""
    words = words_of(text[:_LONGEST_HEADING])
    return unit_of(words[1:] if words[:1] == ["in"] else words)


def fitted(name: str, unit: Unit) -> Unit | None:
    """The unit as one of that quantity, or None. People write kW or kVA over reactive power."""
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
    if any(word not in CONCEPTS for word in parts.words):
        return None
    concepts = {concept for word in parts.words for concept in CONCEPTS[word]}
    unit = parts.unit
    if unit and unit.kind in _CONCEPT_OF_UNIT and not ("q" in concepts and unit.kind in ("kw", "kva")):
        concepts.add(_CONCEPT_OF_UNIT[unit.kind])
    for rule in vocabulary.rules:
        if rule.needs <= concepts <= rule.needs | rule.may and (unit is None or fitted(rule.name, unit)):
            return Meaning(rule.name, unit and fitted(rule.name, unit))
    return None
