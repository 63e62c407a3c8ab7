"""What the terminal says of a running grid of either format."""

from collections.abc import Iterator

from evengrid.live.state_clock import clock_of
from evengrid.views.labels import unknown_counts
from evengrid_broker.protocol.telemetry import Summary

SAME_LOADING = 0.0005


def summary_line(state: Summary, *, overloaded: bool, faults: list[str], figures: list[str]) -> str:
    """The highest loading leads. `faults` has all that is wrong, with an overload first if there is one."""
    lead = (
        [f"highest loading {state.max_loading:.3f} on {state.max_line}"]
        if state.max_line and not overloaded
        else []
    )
    unknowns = unknown_counts(unrated=state.unrated_lines, left_out=state.buses_left_out)
    healthy = ["within limits"] if state.ac and not (faults or unknowns) else []
    figures = [*_peak(state), *figures, f"{state.agents - len(state.agents_offline)}/{state.agents} agents"]
    if state.lag_s > 0.5:
        figures.append(f"plant {state.lag_s:.0f} s behind")
    return "; ".join([*lead, *faults, *unknowns, *healthy, ", ".join(figures)])


def overload_fault(state: Summary) -> str:
    return f"OVERLOAD {state.max_loading:.3f} on {state.max_line}"


def _peak(state: Summary) -> Iterator[str]:
    """Once it is past."""
    if (peak := state.peak) and peak.loading > (state.max_loading or 0.0) + SAME_LOADING:
        yield f"peak {peak.loading:.3f} on {peak.line} at {clock_of(state).moment(peak.t_s, '.1f')}"
