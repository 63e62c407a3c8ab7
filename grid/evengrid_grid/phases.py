"""The three phases and the neutral: their names, and what follows from a reading of each phase.

Every triple is in the order L1, L2, L3, and every phase's power and voltage is to the neutral. Agents import
this module, so it loads neither numpy nor pydantic.
"""

import cmath
import math
from collections.abc import Sequence
from typing import Literal, get_args

from evengrid_grid.numeric import Num, Real, larger

PhaseName = Literal["L1", "L2", "L3"]
PHASES: tuple[PhaseName, ...] = get_args(PhaseName)
Conductor = Literal["L1", "L2", "L3", "N", "unbalance"]
"""What a line's loading may be that of. The unbalance counts as one, against `max_unbalance_kva`."""
CONDUCTORS: tuple[Conductor, ...] = get_args(Conductor)
ByPhase = tuple[Real, Real, Real]
NOMINAL_PHASORS = tuple(cmath.exp(-2j * math.pi / 3 * k) for k in range(3))
"""The voltages of a balanced supply, in per unit."""


def by_phase(values: Sequence[float]) -> ByPhase:
    first, second, third = values
    return first, second, third


def on_conductor(name: str, conductor: str | None) -> str:
    """A line's or a bus's name with the conductor that is meant, if any: "main-barn (neutral)"."""
    return f"{name} ({'neutral' if conductor == 'N' else conductor})" if conductor else name


def phase_shares(phases: Sequence[PhaseName] | None) -> ByPhase:
    """The share of a device's power on each phase. A device that names none is on all three."""
    used = phases or PHASES
    return by_phase([1 / len(used) if phase in used else 0.0 for phase in PHASES])


def unbalance_kva(first_kva: Num, second_kva: Num, third_kva: Num) -> Num:
    """The largest difference between two phases' P + jQ, so an export on one adds to an import on another."""
    return larger(
        larger(abs(first_kva - second_kva), abs(second_kva - third_kva)), abs(third_kva - first_kva)
    )


def estimated_neutral_a(*, p_kw: ByPhase, q_kvar: ByPhase, voltages_pu: ByPhase, voltage_kv: float) -> float:
    """The neutral's current where no meter reads it, with the voltages taken as 120 degrees apart."""
    phases = zip(p_kw, q_kvar, voltages_pu, NOMINAL_PHASORS, strict=True)
    total_kva = sum(complex(p, -q) * phasor / each_pu for p, q, each_pu, phasor in phases if each_pu)
    return abs(total_kva) * math.sqrt(3) / voltage_kv
