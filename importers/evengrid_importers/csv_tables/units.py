# ruff: noqa: RUF001
"""The units that a heading, a row below it or an option may state."""

from typing import NamedTuple


class Unit(NamedTuple):
    kind: str
    """The unit that values are turned into, such as kw or ohm/km."""
    factor: float = 1.0


_SPELLINGS: dict[str, dict[float, str]] = {
    "kw": {1: "kw kilowatt kilowatts квт", 1e3: "mw megawatt megawatts мвт", 1e-3: "w watt watts вт"},
    "kvar": {1: "kvar kvars квар", 1e3: "mvar mvars мвар", 1e-3: "var vars"},
    "kva": {1: "kva ква", 1e3: "mva мва", 1e-3: "va"},
    "kwh": {1: "kwh", 1e3: "mwh", 1e-3: "wh"},
    "a": {1: "a amp amps ampere amperes amperios а", 1e3: "ka ка"},
    "kv": {1: "kv кв", 1e-3: "v volt volts в"},
    "ohm": {1: "ohm ohms ohmios ω ом 欧姆", 1e-3: "mohm mohms mω milliohm milliohms"},
    "siemens": {1: "s siemens mho", 1e-3: "ms", 1e-6: "us μs microsiemens"},
    "nf": {1: "nf", 1e3: "uf μf", 1e-3: "pf"},
    "m": {
        1: "m meter meters metre metres metros м",
        1e3: "km kilometer kilometers kilometre kilometres км",
        0.3048: "ft feet foot",
        304.8: "kft",
        1609.344: "mi mile miles",
    },
    "mm2": {1: "mm2 sqmm qmm мм2"},
    "pu": {1: "pu perunit 标幺值"},
    "percent": {1: "percent pct prozent"},
}  # fmt: skip
UNITS = {
    word: Unit(kind, factor)
    for kind, by_factor in _SPELLINGS.items()
    for factor, words in by_factor.items()
    for word in words.split()
}
UNITS["kwp"] = UNITS["kw"]
UNITS["mwp"] = UNITS["mw"]
PER = ("per", "pro", "je", "par", "por")
_BY_LENGTH = ("ohm", "siemens", "nf")


def unit_of(words: list[str]) -> Unit | None:
    """If the words are one unit and nothing else: `kw`, `ohm per km`, `ohm km`."""
    found = [UNITS.get(word) for word in words if word not in PER]
    match found:
        case [Unit() as unit]:
            return None if len(words) > 1 else unit
        case [Unit() as unit, Unit(kind="m", factor=metres)] if unit.kind in _BY_LENGTH:
            return Unit(f"{unit.kind}/km", unit.factor * 1000 / metres)
    return None
