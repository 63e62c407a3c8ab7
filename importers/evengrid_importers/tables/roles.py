"""What a table holds, by its name: ieee33_load.csv has the loads of the grid ieee33."""

import re
from typing import NamedTuple

from evengrid_importers.tables.words import CONCEPTS, folded, words_of

BRANCH_ROLES = ("lines", "transformers", "switches", "ties")
DEVICE_ROLES = ("generators", "pv", "storage", "grids")
ROLES = ("buses", *BRANCH_ROLES, "loads", *DEVICE_ROLES, "ratings", "ignore")
# Where a name has several ideas, the earlier one wins: bus_loads holds loads.
_ROLE_OF_CONCEPT = {
    "limit": "ratings", "type": "ratings", "tie": "ties", "transformer": "transformers", "switch": "switches",
    "line": "lines", "cable": "lines", "load": "loads", "pv": "pv", "storage": "storage", "gen": "generators",
    "source": "generators", "bus": "buses",
}  # fmt: skip
_NO_PART_OF_A_GRID = re.compile(
    r"profil|series|shape|curve|lastgang|result|^res_|geodata|coord|readme|licen[cs]e"
)
_LAST_BUS = re.compile(r"bus(?P<plural>es)?(?!.*bus)")
_PLAIN_ROLES = ("buses", "nodes", "lines", "branches", "loads", "generators")
_OF_GRIDS = ("feeder",)


class TableName(NamedTuple):
    role: str
    """What the table holds: empty if the name does not tell, and `ignore` for results and the like."""
    grid_name: str
    """The rest of the name, which the tables of one grid share."""


def named(name: str) -> TableName:
    plain = folded(name)
    if _NO_PART_OF_A_GRID.search(plain):
        return TableName("ignore", "")
    plain = re.sub(r"(?<=\d)(?=\D)|(?<=\D)(?=\d)|(?=(buses|lines|loads|generators)$)", " ", plain)
    if outside := re.search(r"ext(ernal)?[ _-]?(grid|net)s?|slack", plain):
        return TableName("grids", _grid_name(words_of(plain.replace(outside[0], " "))))
    words = words_of(plain)
    last = _role_word(words)
    if last is None:
        return TableName("", _grid_name(words))
    role = _role(_concepts(words[last]))
    before = _concepts(words[last - 1]) if last else frozenset()
    is_one_phrase = (role == "ratings" and before & {"line", "cable"}) or (
        role == "lines" and "tie" in before
    )
    if is_one_phrase:
        return TableName(
            _role(before | _concepts(words[last])), _grid_name(words[: last - 1] + words[last + 1 :])
        )
    if words[last] in ("code", "codes", "linecode", "linecodes", "config", "conductor", "conductors"):
        role = "ratings"
    return TableName(role, _grid_name(words[:last] + words[last + 1 :]))


def lines_partner(buses_name: str) -> str | None:
    """The name of the lines table that differs from a buses table's only in that word, if there is one."""
    name = buses_name.casefold()
    partner = _LAST_BUS.sub(lambda word: "lines" if word["plural"] else "line", name)
    return None if partner == name else partner


def _role_word(words: list[str]) -> int | None:
    """The position of the word that names the role. Any other is the grid's, as in pv_lines."""
    found = [i for i, word in enumerate(words) if _concepts(word) & _ROLE_OF_CONCEPT.keys()]
    found = [i for i in found if not (i and words[i] == "bus" and words[i - 1].isdigit())] or found
    if plain := [i for i in found if words[i] in _PLAIN_ROLES]:
        return plain[-1]
    roles = {_role(_concepts(words[i])) for i in found}
    is_ambiguous = "loads" in roles and not roles.isdisjoint(DEVICE_ROLES)
    return found[-1] if found and not is_ambiguous else None


def _concepts(word: str) -> frozenset[str]:
    return CONCEPTS.get(word, frozenset()) if len(word) > 1 and word not in _OF_GRIDS else frozenset()


def _role(concepts: frozenset[str]) -> str:
    return next(role for concept, role in _ROLE_OF_CONCEPT.items() if concept in concepts)


def _grid_name(words: list[str]) -> str:
    """The grid's part of a name, without words such as `data` or the bus of 33bus."""
    return "".join(word for word in words if CONCEPTS.get(word) not in (frozenset(), {"bus"}))
