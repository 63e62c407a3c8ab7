"""What a table holds, by its name: ieee33_load.csv has the loads of the grid ieee33."""

import re
from typing import NamedTuple

from evengrid_importers.tables.words import IDEAS, folded, words_of

BRANCH_ROLES = ("lines", "transformers", "switches", "ties")
DEVICE_ROLES = ("generators", "pv", "storage", "grids")
ROLES = ("buses", *BRANCH_ROLES, "loads", *DEVICE_ROLES, "ratings", "ignore")
# Where a name has several ideas, the earlier one wins: bus_loads holds loads.
_ROLE_OF_IDEA = {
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


class Named(NamedTuple):
    role: str
    """What the table holds: empty if the name does not tell, and `ignore` for results and the like."""
    family: str
    """The rest of the name, which the tables of one grid share."""


def named(name: str) -> Named:
    plain = folded(name)
    if _NO_PART_OF_A_GRID.search(plain):
        return Named("ignore", "")
    plain = re.sub(r"(?<=\d)(?=\D)|(?<=\D)(?=\d)|(?=(buses|lines|loads|generators)$)", " ", plain)
    if outside := re.search(r"ext(ernal)?[ _-]?(grid|net)s?|slack", plain):
        return Named("grids", _family(words_of(plain.replace(outside[0], " "))))
    words = words_of(plain)
    last = _telling_word(words)
    if last is None:
        return Named("", _family(words))
    role = _role(_ideas(words[last]))
    before = _ideas(words[last - 1]) if last else frozenset()
    is_one_phrase = (role == "ratings" and before & {"line", "cable"}) or (
        role == "lines" and "tie" in before
    )
    if is_one_phrase:
        return Named(_role(before | _ideas(words[last])), _family(words[: last - 1] + words[last + 1 :]))
    if words[last] in ("code", "codes", "linecode", "linecodes", "config", "conductor", "conductors"):
        role = "ratings"
    return Named(role, _family(words[:last] + words[last + 1 :]))


def lines_partner(buses_name: str) -> str | None:
    """The name of the lines table that differs from a buses table's only in that word, if there is one."""
    name = buses_name.casefold()
    partner = _LAST_BUS.sub(lambda word: "lines" if word["plural"] else "line", name)
    return None if partner == name else partner


def _telling_word(words: list[str]) -> int | None:
    """The position of the word that names the role. Any other is the grid's, as in pv_lines."""
    found = [i for i, word in enumerate(words) if _ideas(word) & _ROLE_OF_IDEA.keys()]
    found = [i for i in found if not (i and words[i] == "bus" and words[i - 1].isdigit())] or found
    if plain := [i for i in found if words[i] in _PLAIN_ROLES]:
        return plain[-1]
    roles = {_role(_ideas(words[i])) for i in found}
    is_in_doubt = "loads" in roles and not roles.isdisjoint(DEVICE_ROLES)
    return found[-1] if found and not is_in_doubt else None


def _ideas(word: str) -> frozenset[str]:
    return IDEAS.get(word, frozenset()) if len(word) > 1 and word not in _OF_GRIDS else frozenset()


def _role(ideas: frozenset[str]) -> str:
    return next(role for idea, role in _ROLE_OF_IDEA.items() if idea in ideas)


def _family(words: list[str]) -> str:
    """The grid's part of a name, without words such as `data` or the bus of 33bus."""
    return "".join(word for word in words if IDEAS.get(word) not in (frozenset(), {"bus"}))
