"""On an unbalanced site, a reading's terminals as the grid's L1, L2 and L3. Nothing is averaged."""

import math
from collections.abc import Sequence

from evengrid_gateway.readings import DeviceError, GridPhases, PhaseKva, RawReading
from evengrid_grid.phases import PHASES, PhaseName, by_phase
from evengrid_grid.schema.circuit import ROOT_3

PHASE_SUM_TOLERANCE = 0.1
"""The phases' powers count only if they add up to the total within this share of their magnitudes."""
NEGLIGIBLE_LOADING = 0.03
NO_PHASES = "it gives neither the power nor the current of each phase, which an unbalanced site needs"


def kva_by_phase(values: Sequence[complex]) -> PhaseKva:
    first, second, third = values
    return first, second, third


def terminals_of(count: int, wired: Sequence[PhaseName] | None) -> list[int] | None:
    """Returns the grid's phase at each of a reading's terminals, or None if the file leaves that open."""
    if wired and len(wired) == count:
        return [PHASES.index(each) for each in wired]
    return [0, 1, 2] if count == len(PHASES) else None


def phase_voltages(sample: RawReading, wired: Sequence[PhaseName] | None) -> dict[int, float]:
    """A mean of the phases, or a voltage between two, hides the neutral's shift, and is left out."""
    terminals = terminals_of(len(sample.voltages_kv), wired) if sample.is_to_neutral else None
    return dict(zip(terminals or (), sample.voltages_kv, strict=False))


def metered_phases(
    sample: RawReading, wired: Sequence[PhaseName] | None, *, nominal_kv: float, capacity_kva: float
) -> GridPhases:
    """Returns a meter's phases. Raises `DeviceError` unless the flow on each can be told."""
    is_one_phase = bool(wired and len(wired) == 1)
    count = len(sample.phase_kw) or len(sample.currents_a) or int(is_one_phase)
    if not count:
        raise DeviceError(NO_PHASES)
    terminals = terminals_of(count, wired)
    if not terminals:
        raise DeviceError(f"it reads {count} of the three phases; say which with `phases`, such as [L2]")
    voltages_kv = phase_voltages(sample, wired)
    currents_a = sample.currents_a if len(sample.currents_a) == count else ()
    apparent_kva = [
        each_a * voltages_kv.get(phase, nominal_kv) / ROOT_3
        for phase, each_a in zip(terminals, currents_a, strict=False)
    ]
    negligible_kva = NEGLIGIBLE_LOADING * capacity_kva
    kva = _as_read(sample, count, negligible_kva) or _by_currents(sample, apparent_kva, negligible_kva)
    phases_kva = dict(zip(terminals, kva, strict=True))
    phases_a = dict(zip(terminals, currents_a, strict=False))
    return GridPhases(
        kva=kva_by_phase([phases_kva.get(n, 0j) for n in range(3)]),
        currents_a=by_phase([phases_a.get(n, 0.0) for n in range(3)]) if currents_a else None,
        voltages_kv=voltages_kv,
    )


def _as_read(sample: RawReading, count: int, negligible_kva: float) -> list[complex] | None:
    """Some meters give the phases' powers without a sign, or as zeros, which their sum gives away."""
    total_kvar = sample.q_kvar or 0.0
    if count == 1:
        return [complex(sample.p_kw, total_kvar)]

    def adds_up(values: Sequence[float], total: float) -> bool:
        tolerance = PHASE_SUM_TOLERANCE * sum(map(abs, values)) + negligible_kva / 3
        return len(values) == count and abs(sum(values) - total) <= tolerance

    if not adds_up(sample.phase_kw, sample.p_kw):
        return None
    kvars = sample.phase_kvar if adds_up(sample.phase_kvar, total_kvar) else [total_kvar / count] * count
    return [complex(p_kw, q_kvar) for p_kw, q_kvar in zip(sample.phase_kw, kvars, strict=True)]


def _by_currents(sample: RawReading, apparent_kva: Sequence[float], negligible_kva: float) -> list[complex]:
    """Shares the total power by the currents, which have no direction. So it takes all to flow one way."""
    if not apparent_kva:
        raise DeviceError("its phases' powers do not add up to its total, and it gives no currents")
    total_kva = complex(sample.p_kw, sample.q_kvar or 0.0)
    summed_kva = math.fsum(apparent_kva)
    if summed_kva - abs(total_kva) > PHASE_SUM_TOLERANCE * summed_kva + negligible_kva:
        raise DeviceError("its phases flow different ways, and it does not give the power of each")
    return [total_kva * (each / summed_kva if summed_kva else 1 / len(apparent_kva)) for each in apparent_kva]
