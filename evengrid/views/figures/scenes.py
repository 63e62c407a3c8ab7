"""What a one-line diagram shows: one moment of a run, a solution, or the schedule."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

from evengrid.runs.run import Run
from evengrid.views.labels import run_title
from evengrid_grid.assess import Assessment
from evengrid_grid.errors import EvengridError, printable
from evengrid_grid.limits import Verdict
from evengrid_grid.network import Network
from evengrid_grid.points import assess_point
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.steady_state import OperatingPoint


@dataclass(frozen=True, kw_only=True)
class Scene:
    """A state to draw, with the words that head its diagram."""

    assessment: Assessment
    title: str
    dark_reasons: Sequence[str] = ()
    """Why buses are dark. They are shown only if some bus is."""
    at_other_times: Sequence[Verdict] = ()
    """The verdicts on the whole run that do not apply at this moment."""


def steady_scene(grid: AnyGrid, point: OperatingPoint, title: str, dark_reasons: Sequence[str] = ()) -> Scene:
    return Scene(assessment=assess_point(Network(grid), point), title=title, dark_reasons=dark_reasons)


def run_scene(run: Run, at_s: float | None) -> Scene:
    """The run's last frame up to `at_s`, or without a time, its most severe frame that is no transient."""
    if at_s is None:
        found = max(compress(run.assessments, run.timeline.is_settled), key=_severity)
    else:
        found = run.assessments[_frame_at(run, at_s)]
    t_s = found.state.t_s
    # Of faults that came together, `max` takes the first, from which the others follow.
    faults = [notice for notice in run.notices if notice.kind == "fault" and notice.t_s <= t_s + 1e-6]
    fault = max(faults, key=lambda notice: notice.t_s, default=None)
    return Scene(
        assessment=found,
        title=f"{run_title(run)}; at {run.clock.moment(round(t_s, 3), 'g')}",
        dark_reasons=[f"at {run.clock.moment(fault.t_s)}: {printable(fault.text)}"] if fault else [],
        at_other_times=[verdict for verdict in run.violations if verdict not in found.verdicts],
    )


class _Severity(NamedTuple):
    """Ranks states field by field, in the order of the verdicts. Rounding lets the first of equals win."""

    dark_buses: int
    overload: float
    voltage_excess_pu: float
    mains_excess_kw: float
    alarming_offset_hz: float
    loading: float


def _severity(found: Assessment) -> _Severity:
    extremes = found.extremes
    loading = round(extremes.loading, 4)
    return _Severity(
        dark_buses=extremes.dark_buses,
        overload=loading if found.overloaded else 0.0,
        voltage_excess_pu=round(extremes.voltage_excess_pu, 5),
        mains_excess_kw=round(extremes.mains_excess_kw, 3),
        alarming_offset_hz=round(abs(extremes.offset_hz), 3) if "frequency out" in found.verdicts else 0.0,
        loading=loading,
    )


def _frame_at(run: Run, at_s: float) -> int:
    if not 0 <= at_s <= run.end_s + 1e-6:
        raise EvengridError(f"the run has no moment at {at_s:g} s; it lasts from 0 to {run.end_s:g} s")
    return max(bisect_right(run.timeline.times_s, at_s + 1e-6) - 1, 0)
