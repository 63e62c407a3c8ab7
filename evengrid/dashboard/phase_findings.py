"""What the page is told of an unbalanced site's conductors, so that it need compare none with a limit."""

from msgspec import Struct

from evengrid_grid.assess import Assessment
from evengrid_grid.limits import excess_pu, is_overloaded
from evengrid_grid.phases import CONDUCTORS, PHASES, Conductor

UNEVEN_LOADING = 0.02
UNEVEN_PU = 0.002
"""Phases that differ by less than this, or than `UNEVEN_LOADING`, are drawn as one."""


class ConductorFindings(Struct, frozen=True, kw_only=True):
    """The conductors of one line, or the phases of one bus."""

    worst: Conductor | None
    """The one that the part's single figure is that of. None if the phases are alike."""
    violating: list[Conductor]
    """Those that are overloaded, or outside the voltage band."""
    is_uneven: bool
    """One bar would not tell the truth."""


class PhaseFindings(Struct, frozen=True, kw_only=True):
    lines: list[ConductorFindings]
    buses: list[ConductorFindings]
    most_unbalanced_bus: int | None
    """The bus with the highest voltage unbalance factor, if the state has those."""


def phase_findings(found: Assessment) -> PhaseFindings | None:
    """None for a state without channels by phase."""
    if not (phases := found.state.phases):
        return None
    lines = [
        ConductorFindings(
            worst=found.conductor_of(line),
            violating=[name for name, each in zip(CONDUCTORS, loadings, strict=True) if is_overloaded(each)],
            is_uneven=max(loadings) - min(loadings[: len(PHASES)]) >= UNEVEN_LOADING,
        )
        for line, loadings in enumerate(phases.loadings)
    ]
    buses = [
        ConductorFindings(
            worst=found.phase_of(bus),
            violating=[name for name, each in zip(PHASES, voltages_pu, strict=True) if excess_pu(each, band)],
            is_uneven=max(voltages_pu) - min(voltages_pu) >= UNEVEN_PU,
        )
        for bus, (voltages_pu, band) in enumerate(
            zip(phases.voltages_pu, found.network.bands_pu, strict=True)
        )
    ]
    factors = phases.unbalance_factors
    return PhaseFindings(
        lines=lines, buses=buses, most_unbalanced_bus=factors.index(max(factors)) if factors else None
    )
