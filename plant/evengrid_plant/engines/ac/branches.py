"""A site's circuits as the columns of power-grid-model's branches.

Its `generic_branch` takes any pi model, but has no three-phase flow. So an unbalanced site's circuits are
put back into the terms of its `line` and `transformer`.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from power_grid_model import BranchSide, WindingType
from power_grid_model import ComponentType as Component

from evengrid_grid.arrays import Indices
from evengrid_grid.network import Network
from evengrid_grid.schema.circuit import Circuit

LIBRARY_RAD_PER_S = 2 * math.pi * 50
"""The frequency at which the library turns a capacitance into a susceptance, whatever the site's."""
LEAST_SIEMENS = 1e-20
"""The library takes leakage as a share of the charging, which therefore cannot be 0."""
ZIGZAG_SHARE = 0.1
"""The library's zero-sequence impedance of a zigzag winding, as a share of the short-circuit impedance."""
_WINDINGS = {
    "D": WindingType.delta,
    "Y": WindingType.wye,
    "YN": WindingType.wye_n,
    "Z": WindingType.zigzag,
    "ZN": WindingType.zigzag_n,
}


class Branches(NamedTuple):
    """The lines that become one type of component, each with its high side as the from end."""

    lines: Indices
    columns: dict[str, Any]


def branches_of(network: Network, circuits: Sequence[Circuit]) -> dict[Component, Branches]:
    rows: dict[Component, dict[int, dict[str, Any]]] = defaultdict(dict)
    for k, circuit in enumerate(circuits):
        if not network.is_unbalanced:
            rows[Component.generic_branch][k] = _pi_model(circuit)
        elif circuit.vector_group:
            ends_kv = [network.voltages_kv[bus] for bus in network.line_ends[k]]
            rows[Component.transformer][k] = _transformer(circuit, high_kv=max(ends_kv), low_kv=min(ends_kv))
        else:
            rows[Component.line][k] = _cable(circuit)
    return {
        kind: Branches(
            lines=np.array(list(by_line), dtype=np.intp),
            columns={key: [row[key] for row in by_line.values()] for key in by_line[min(by_line)]},
        )
        for kind, by_line in rows.items()
    }


def _pi_model(circuit: Circuit) -> dict[str, Any]:
    return {
        "r1": circuit.series_ohm.real,
        "x1": circuit.series_ohm.imag,
        "g1": circuit.shunt_siemens.real,
        "b1": circuit.shunt_siemens.imag,
        "k": circuit.ratio,
        "theta": 0.0,
        "sn": 1000 * circuit.capacity_kva,
    }


def _cable(circuit: Circuit) -> dict[str, Any]:
    charging_siemens = max(circuit.shunt_siemens.imag, LEAST_SIEMENS)
    farads = charging_siemens / LIBRARY_RAD_PER_S
    loss_factor = circuit.shunt_siemens.real / charging_siemens
    return {
        "r1": circuit.series_ohm.real,
        "x1": circuit.series_ohm.imag,
        "c1": farads,
        "tan1": loss_factor,
        "r0": circuit.zero_ohm.real,
        "x0": circuit.zero_ohm.imag,
        "c0": farads,
        "tan0": loss_factor,
        "i_n": circuit.from_rated_a,
    }


def _transformer(circuit: Circuit, *, high_kv: float, low_kv: float) -> dict[str, Any]:
    """The library derives the zero sequence from the windings. An impedance in the neutral makes it ours."""
    group = circuit.vector_group
    assert group
    rated_va = 1000 * circuit.capacity_kva
    base_ohm = (1000 * low_kv) ** 2 / rated_va
    high = _WINDINGS[group.high]
    low = _WINDINGS[group.low.upper()]
    if group.high == "Y" and group.low == "yn":
        # It would leave this neutral open but for the core. Dzn has the same clock numbers, and a neutral.
        high = WindingType.delta
        low = WindingType.zigzag_n
    own_ohm = circuit.series_ohm * (ZIGZAG_SHARE if low == WindingType.zigzag_n else 1.0)
    neutral_ohm = (circuit.zero_ohm - own_ohm) / 3
    low_ohm = neutral_ohm if group.has_low_neutral else 0j
    high_ohm = 0j if group.has_low_neutral else neutral_ohm * (circuit.ratio * high_kv / low_kv) ** 2
    return {
        "u1": 1000 * high_kv * circuit.ratio,
        "u2": 1000 * low_kv,
        "sn": rated_va,
        "uk": abs(circuit.series_ohm) / base_ohm,
        "pk": circuit.series_ohm.real / base_ohm * rated_va,
        "i0": abs(circuit.shunt_siemens) * base_ohm,
        "p0": circuit.shunt_siemens.real * base_ohm * rated_va,
        "winding_from": high,
        "winding_to": low,
        "clock": group.clock,
        "tap_side": BranchSide.from_side,
        **dict.fromkeys(("tap_pos", "tap_min", "tap_max", "tap_nom", "tap_size"), 0),
        "r_grounding_from": high_ohm.real,
        "x_grounding_from": high_ohm.imag,
        "r_grounding_to": low_ohm.real,
        "x_grounding_to": low_ohm.imag,
    }
