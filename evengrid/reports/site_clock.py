"""A site's own clock, which counts its energy, and which a scenario may speed up."""

from evengrid.runs.run import Run

SHOW_HOURS_FROM = 2.0


def speed_up(run: Run) -> float:
    return run.grid.scenario.speed_up if run.facts.play_scenario else 1.0


def hours_per_s(run: Run) -> float:
    return speed_up(run) / 3600


def lasts_hours(run: Run) -> bool:
    """Readers then think in the site's hours, not in the run's seconds."""
    return run.frames[-1].plant.t_s * hours_per_s(run) >= SHOW_HOURS_FROM


def span_text(run: Run, span_s: float) -> str:
    """In the unit of the run's figures, unless that would round it to nothing."""
    if not lasts_hours(run):
        return f"{span_s:,.2f} s" if span_s >= 0.005 else "an instant"
    hours = span_s * hours_per_s(run)
    return f"{hours:,.2f} h" if hours >= 0.005 else "under 0.01 h"
