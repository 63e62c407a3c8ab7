"""Units of power and energy, as exports spell them in headings, rows, columns and titles."""

import re
import unicodedata
from typing import NamedTuple

_PER_KILO = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_SPELLINGS = {
    "kilo[- ]?": "k", "mega[- ]?": "M", "watts?(?![a-z])|watt(?=[- _]?(h|stund|uur))": "W",
    "(?<=w)[- _]?(hours?|stunden?|heures?|uur)|(?<=w)[ .·*-]h(?![a-z])": "h",
    "вт[ .·*-]?ч": "Wh", "вт": "W", "к(?=w)": "k", r"\bk (?=w)": "k", "м(?=w)": "M",
}  # fmt: skip
_UNIT = re.compile(
    r"(?:(?<![^\W\d_])|(?-i:(?<=[a-z])(?=[KM]?W|kW)))(?P<prefix>[kmg]?)(?P<base>w|var|va)(?P<hours>h)?"
    r"(?:(?-i:(?![^\W\d_A-Z]))(?<=kw|wh)|(?![^\W_]))"
    r"(?P<per>\s*(?:/|_?per[ _])\s*(?:(?P<hour>h|hr|hour)\b|(?P<other>m2|m²|m\^2|kwp?|wp)))?",
    re.IGNORECASE,
)
_BRACKETS = str.maketrans("\uff08\uff09", "()")
_PRICE = re.compile(
    r"(([€$£¢]|\b(eur|usd|gbp|chf|[sdn][eko]k|ct?|cents?|(?-i:p)|öre|g|kg)|co2) */|[_ ](per|pro))[ _]*$",
    re.IGNORECASE,
)
_AMOUNT = re.compile(r"(?<![\w.:])\d+([.,]\d+)? ?$")
_NO_POWER = re.compile(
    r"(?:[(\[] *|_)(?P<unit>m?A|k?V|Hz|°C|%|W/m2|W/m²|m3|m³|[kMG]?J|EUR|[€$£]) *(?:[)\]]|$)"
)


class ProfileUnit(NamedTuple):
    prefix: str
    base: str
    """W, var or VA."""
    is_energy: bool

    @property
    def per_kilo(self) -> float:
        return _PER_KILO[self.prefix.lower()]

    def __str__(self) -> str:
        return f"{self.prefix}{self.base}{'h' if self.is_energy else ''}"


def unit_in(text: str, *, is_heading: bool = False) -> ProfileUnit | None:
    """The unit that a text names. Outside a heading, that of an amount such as `12 kW` does not count."""
    text = _respelt(text)
    found = [each for each in _UNIT.finditer(text) if not each["other"]]
    found = [each for each in found if not _PRICE.search(text[: each.start()])]
    found = [each for each in found if is_heading or not _AMOUNT.search(text[: each.start()])]
    found = [each for each in found if each[0].lower() not in ("va", "var") or _is_bracketed(each)]
    if not found:
        return None
    best = max(found, key=lambda each: (_is_bracketed(each), bool(each["prefix"] or each["hours"])))
    return ProfileUnit(
        prefix=best["prefix"].upper().replace("K", "k"),
        base={"w": "W", "var": "var", "va": "VA"}[best["base"].lower()],
        is_energy=bool(best["hours"] and not best["hour"]),
    )


def is_unit(text: str) -> bool:
    """Whether the text is a unit and nothing else."""
    return bool(_UNIT.fullmatch(_respelt(text).strip("[]() ")) and unit_in(f"({text})"))


def without_unit(heading: str) -> str:
    """A heading without the unit at its end, such as `house` for `house [kWh]`."""
    found = re.fullmatch(
        r"(?P<name>.+?)(?: in |[ _(\[,/:.-]+)(?P<unit>[^\s_(\[,:.-]+?)[)\]]?", heading.translate(_BRACKETS)
    )
    return found["name"] if found and is_unit(found["unit"]) else heading


def other_unit_in(heading: str) -> str | None:
    """The unit in a heading that is clearly neither power nor energy, such as A."""
    found = _NO_POWER.search(heading)
    return found["unit"] if found and found[0] not in ("_A", "_V") else None


def checked_unit(text: str) -> str:
    if not is_unit(text):
        raise ValueError(f"must be W, kW, MW, Wh, kWh or MWh, or the like in var, not {text[:60]!r}")
    return str(unit_in(f"({text})"))


def _respelt(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[:300])
    for spelling, short in _SPELLINGS.items():
        text = re.sub(spelling, short, text, flags=re.IGNORECASE)
    return text


def _is_bracketed(found: re.Match[str]) -> bool:
    return found.string[: found.start()].rstrip().endswith(("(", "[")) or found[0] == found.string
