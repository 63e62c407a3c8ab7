"""A cable's impedance per kilometre and its rating, from its cross-section or its standard name."""

import re
from typing import Literal, NamedTuple

from evengrid_grid.errors import suggestion

Metal = Literal["copper", "aluminium"]

# The highest resistance of a stranded conductor at 20 C that IEC 60228 allows, in ohms a kilometre, by mm2.
_OHM_PER_KM: dict[Metal, dict[float, float]] = {
    "copper": {
        0.75: 24.5, 1: 18.1, 1.5: 12.1, 2.5: 7.41, 4: 4.61, 6: 3.08, 10: 1.83, 16: 1.15, 25: 0.727,
        35: 0.524, 50: 0.387, 70: 0.268, 95: 0.193, 120: 0.153, 150: 0.124, 185: 0.0991, 240: 0.0754,
        300: 0.0601, 400: 0.047, 500: 0.0366, 630: 0.0283,
    },
    "aluminium": {
        10: 3.08, 16: 1.91, 25: 1.2, 35: 0.868, 50: 0.641, 70: 0.443, 95: 0.32, 120: 0.253, 150: 0.206,
        185: 0.164, 240: 0.125, 300: 0.1, 400: 0.0778, 500: 0.0605, 630: 0.0469,
    },
}  # fmt: skip
# For other sizes, such as American ones: what the table's middle sizes amount to.
_OHM_MM2_PER_KM: dict[Metal, float] = {"copper": 18.4, "aluminium": 30.4}
OHM_GAIN_PER_KELVIN = 0.004
"""The temperature coefficient of both metals' resistance, from 20 C."""
LOW_VOLTAGE_KV = 1.0
_LOW_VOLTAGE_X_OHM_PER_KM = 0.08
_MEDIUM_VOLTAGE_X_OHM_PER_KM = 0.12


class CableType(NamedTuple):
    r_ohm_per_km: float
    """The resistance at 20 C."""
    x_ohm_per_km: float
    c_nf_per_km: float = 0.0
    max_a: float | None = None
    """The rated current when laid in the ground, or for an overhead line in the open air."""


# The figures are those of pandapower's standard types, so that a name means the same in both tools.
# Columns: name, then ohms of resistance, ohms of reactance and nanofarads a kilometre, then amperes.
_CATALOGUE = """
NAYY 4x50 SE                   0.642   0.083  210    142
NAYY 4x120 SE                  0.225   0.080  264    242
NAYY 4x150 SE                  0.208   0.080  261    270
NA2XS2Y 1x70 RM/25 6/10 kV     0.443   0.123  280    217
NA2XS2Y 1x95 RM/25 6/10 kV     0.313   0.123  315    249
NA2XS2Y 1x120 RM/25 6/10 kV    0.253   0.113  340    280
NA2XS2Y 1x150 RM/25 6/10 kV    0.206   0.110  360    315
NA2XS2Y 1x185 RM/25 6/10 kV    0.161   0.110  406    358
NA2XS2Y 1x240 RM/25 6/10 kV    0.122   0.105  456    416
NA2XS2Y 1x70 RM/25 12/20 kV    0.443   0.132  190    220
NA2XS2Y 1x95 RM/25 12/20 kV    0.313   0.132  216    252
NA2XS2Y 1x120 RM/25 12/20 kV   0.253   0.119  230    283
NA2XS2Y 1x150 RM/25 12/20 kV   0.206   0.116  250    319
NA2XS2Y 1x185 RM/25 12/20 kV   0.161   0.117  273    362
NA2XS2Y 1x240 RM/25 12/20 kV   0.122   0.112  304    421
15-AL1/3-ST1A 0.4              1.8769  0.350  11     105
24-AL1/4-ST1A 0.4              1.2012  0.335  11.25  140
48-AL1/8-ST1A 0.4              0.5939  0.300  12.2   210
94-AL1/15-ST1A 0.4             0.306   0.290  13.2   350
34-AL1/6-ST1A 10.0             0.8342  0.360  9.7    170
48-AL1/8-ST1A 10.0             0.5939  0.350  10.1   210
70-AL1/11-ST1A 10.0            0.4132  0.339  10.4   290
94-AL1/15-ST1A 10.0            0.306   0.330  10.75  350
122-AL1/20-ST1A 10.0           0.2376  0.323  11.1   410
149-AL1/24-ST1A 10.0           0.194   0.315  11.25  470
34-AL1/6-ST1A 20.0             0.8342  0.382  9.15   170
48-AL1/8-ST1A 20.0             0.5939  0.372  9.5    210
70-AL1/11-ST1A 20.0            0.4132  0.360  9.7    290
94-AL1/15-ST1A 20.0            0.306   0.350  10     350
122-AL1/20-ST1A 20.0           0.2376  0.344  10.3   410
149-AL1/24-ST1A 20.0           0.194   0.337  10.5   470
184-AL1/30-ST1A 20.0           0.1571  0.330  10.75  535
243-AL1/39-ST1A 20.0           0.1188  0.320  11     645
"""


def _catalogue() -> dict[str, CableType]:
    types = {}
    for row in _CATALOGUE.strip().splitlines():
        name, r_ohm, x_ohm, c_nf, max_a = row.rsplit(maxsplit=4)
        types[name] = CableType(
            r_ohm_per_km=float(r_ohm), x_ohm_per_km=float(x_ohm), c_nf_per_km=float(c_nf), max_a=float(max_a)
        )
    return types


def _folded(name: str) -> str:
    """A cable's name without what drawings differ in: case, spaces, the sign for times, and the shape."""
    plain = re.sub(r"\s", "", name.upper().replace("\u00d7", "X").replace(",", "."))
    return re.sub(r"(?<=[YMH])-?[JO](?=\d)|(MM2|MM\u00b2)?([RS][EM])?(0\.6/1KV)?$", "", plain)


CATALOGUE = _catalogue()
_BY_FOLDED_NAME = {_folded(name): each for name, each in CATALOGUE.items()}
# A VDE designation says what the conductor is: N, an A if it is aluminium, insulation, cores x mm2.
_DESIGNATION = re.compile(
    r"N(?P<aluminium>A?)(YY|YM|YCWY|YCY|2XY|2XH|HXMH)[1-5][XG](?P<mm2>\d{1,3}(\.\d+)?)(/\d+)?"
)


def by_cross_section(mm2: float, metal: Metal, voltage_kv: float) -> CableType:
    return CableType(
        r_ohm_per_km=_OHM_PER_KM[metal].get(mm2, _OHM_MM2_PER_KM[metal] / mm2),
        x_ohm_per_km=_LOW_VOLTAGE_X_OHM_PER_KM
        if voltage_kv <= LOW_VOLTAGE_KV
        else _MEDIUM_VOLTAGE_X_OHM_PER_KM,
    )


def by_name(name: str) -> CableType:
    """The cable with this standard name. Raises `ValueError` for a name that is not known."""
    folded = _folded(name)
    if folded in _BY_FOLDED_NAME:
        return _BY_FOLDED_NAME[folded]
    match = _DESIGNATION.fullmatch(folded)
    if match and float(match["mm2"]) > 0:
        metal: Metal = "aluminium" if match["aluminium"] else "copper"
        return by_cross_section(float(match["mm2"]), metal, LOW_VOLTAGE_KV)
    hint = suggestion(name, CATALOGUE) or "; names are like 'NAYY 4x150' or 'NYY-J 5x16'"
    raise ValueError(f"unknown cable {name!r} (mm2 and metal describe any cable){hint}")
