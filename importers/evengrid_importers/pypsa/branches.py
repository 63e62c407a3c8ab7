"""PyPSA's lines and transformers as rows of pandapower's tables."""

import math
from typing import Any

from evengrid_grid.errors import suggestion
from evengrid_grid.schema.cables import CATALOGUE, CableType
from evengrid_importers.pypsa.components import Component

FREQUENCY_HZ = 50.0
_TYPE_KEYS = ("s_nom", "vsc", "vscr", "pfe", "i0", "tap_step")
# PyPSA does not export the types that it comes with. These are their figures, under the keys above.
_TRANSFORMER_TYPES = {
    "0.25 MVA 10/0.4 kV": (0.25, 4, 1.2, 0.6, 0.24, 2.5),
    "0.25 MVA 20/0.4 kV": (0.25, 6, 1.44, 0.8, 0.32, 2.5),
    "0.4 MVA 10/0.4 kV": (0.4, 4, 1.325, 0.95, 0.2375, 2.5),
    "0.4 MVA 20/0.4 kV": (0.4, 6, 1.425, 1.35, 0.3375, 2.5),
    "0.63 MVA 10/0.4 kV": (0.63, 4, 1.0794, 1.18, 0.1873, 2.5),
    "0.63 MVA 20/0.4 kV": (0.63, 6, 1.206, 1.65, 0.2619, 2.5),
    "25 MVA 110/10 kV": (25, 10.04, 0.276, 28.51, 0.073, 1.5),
    "25 MVA 110/20 kV": (25, 11.2, 0.282, 29, 0.071, 1.5),
    "40 MVA 110/10 kV": (40, 10.04, 0.295, 30.45, 0.076, 1.5),
    "40 MVA 110/20 kV": (40, 11.2, 0.302, 31, 0.08, 1.5),
    "63 MVA 110/10 kV": (63, 10.04, 0.31, 31.51, 0.078, 1.5),
    "63 MVA 110/20 kV": (63, 11.2, 0.322, 33, 0.086, 1.5),
}


def line_row(line: Component, *, voltage_kv: float, types: dict[str, Component]) -> dict[str, Any]:
    """A line as a pandapower row of one kilometre, so that its values per length are those of the whole."""
    series_ohm = complex(line.number("r"), line.number("x"))
    c_nf = 1e9 * line.number("b") / (math.tau * FREQUENCY_HZ)
    max_ka = line.size("s_nom") / (math.sqrt(3) * voltage_kv)
    if cable := _cable(line, types, is_needed=not series_ohm):
        length_km = line.number("length", least=0)
        count = line.number("num_parallel", default=1, least=1e-9)
        series_ohm = complex(cable.r_ohm_per_km, cable.x_ohm_per_km) * length_km / count
        c_nf = cable.c_nf_per_km * length_km * count
        max_ka = max_ka or (cable.max_a or 0.0) * count / 1000
    return {
        "length_km": 1.0,
        "r_ohm_per_km": series_ohm.real,
        "x_ohm_per_km": series_ohm.imag,
        "c_nf_per_km": c_nf,
        "g_us_per_km": 1e6 * line.number("g"),
        "max_i_ka": max_ka,
        "df": line.number("s_max_pu", default=1, least=1e-9),
    }


def transformer_row(
    transformer: Component, *, ends_kv: list[float], types: dict[str, Component]
) -> dict[str, Any]:
    """A transformer as a pandapower row, high side first. `ends_kv` are the voltages of bus0 and bus1."""
    size_mva = transformer.size("s_nom")
    leakage_pu = complex(transformer.number("r"), transformer.number("x"))
    core_pu = complex(transformer.number("g"), transformer.number("b"))
    ratio = transformer.number("tap_ratio", least=0) or 1.0
    tapped = int(transformer.number("tap_side") == 1)
    count = 1.0
    if plate := _nameplate(transformer, types, is_needed=not leakage_pu):
        size_mva = plate["s_nom"]
        leakage_pu = complex(plate["vscr"], math.sqrt(max(plate["vsc"] ** 2 - plate["vscr"] ** 2, 0.0))) / 100
        iron_pu = plate["pfe"] / (1000 * size_mva) if size_mva else 0.0
        core_pu = complex(iron_pu, math.sqrt(max((plate["i0"] / 100) ** 2 - iron_pu**2, 0.0)))
        ratio = (
            1 + (transformer.number("tap_position") - plate.get("tap_neutral", 0)) * plate["tap_step"] / 100
        )
        tapped = int(plate.get("tap_side") == 1)
        count = transformer.number("num_parallel", default=1, least=1e-9)
    if not size_mva:
        raise transformer.fault("s_nom", "a transformer needs s_nom, on which its impedance is based")
    windings_kv = [kv * ratio if end == tapped else kv for end, kv in enumerate(ends_kv)]
    high = ends_kv.index(max(ends_kv))
    return {
        "sn_mva": size_mva,
        "vn_hv_kv": windings_kv[high],
        "vn_lv_kv": windings_kv[1 - high],
        "vk_percent": 100 * abs(leakage_pu),
        "vkr_percent": 100 * leakage_pu.real,
        "pfe_kw": 1000 * size_mva * core_pu.real,
        "i0_percent": 100 * abs(core_pu),
        "shift_degree": transformer.number("phase_shift") * (-1 if high else 1),
        "df": transformer.number("s_max_pu", default=1, least=1e-9),
        "parallel": count,
    }


def _cable(line: Component, types: dict[str, Component], *, is_needed: bool) -> CableType | None:
    name = line.text("type")
    if own := types.get(name):
        return CableType(
            r_ohm_per_km=own.number("r_per_length"),
            x_ohm_per_km=own.number("x_per_length"),
            c_nf_per_km=own.number("c_per_length"),
            max_a=1000 * own.number("i_nom"),
        )
    if name and is_needed and name not in CATALOGUE:
        raise line.fault("type", _unknown(name, known=list(CATALOGUE)))
    return CATALOGUE.get(name)


def _nameplate(
    transformer: Component, types: dict[str, Component], *, is_needed: bool
) -> dict[str, float] | None:
    name = transformer.text("type")
    if own := types.get(name):
        return {key: own.number(key) for key in (*_TYPE_KEYS, "tap_neutral", "tap_side")}
    if name in _TRANSFORMER_TYPES:
        return dict(zip(_TYPE_KEYS, _TRANSFORMER_TYPES[name], strict=True))
    if name and is_needed:
        raise transformer.fault("type", _unknown(name, known=list(_TRANSFORMER_TYPES)))
    return None


def _unknown(name: str, *, known: list[str]) -> str:
    return (
        f"unknown type {name[:80]!r} (export with export_standard_types=True to bring "
        f"all){suggestion(name, known)}"
    )
