"""The functions that `import evengrid` offers. docs/python-api.md shows them in use."""

import numbers
import operator
import os
import traceback
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

from evengrid.configuring.choices import choose
from evengrid.runs.run import Run, RunFacts
from evengrid.solving.fallback import Fallback, work_out_fallback
from evengrid.solving.optimum import SiteSolution, solve_network, solve_site
from evengrid.studying.period import HowLong, When, moment_of
from evengrid.studying.reading import StudyInput, read_for_study
from evengrid.studying.stepping import STUDY_CONTROLLERS, StudyController
from evengrid.studying.study import DEFAULT_MAX_CURTAILMENT, Request, run_studies
from evengrid.studying.variants import Varied, studies_of
from evengrid.views.comparison import (
    DEFAULT_CONTROLLERS,
    Comparison,
    compare_controllers,
    default_controllers,
)
from evengrid.views.figures.output import format_of
from evengrid.views.figures.scenes import run_scene, steady_scene
from evengrid.views.study.result import Study, Variants, result_of
from evengrid.views.text.fallback import stated_limits_kw
from evengrid_agents.laws.law import Law, find_law
from evengrid_grid.errors import EvengridError
from evengrid_grid.fields import LARGEST, SMALLEST
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.network import Network
from evengrid_grid.notes import listed, warn_of
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.grid import AnyGrid, Grid
from evengrid_grid.schema.site import Site
from evengrid_grid.schema.steady_state import steady_state
from evengrid_grid.systems import require_launcher
from evengrid_grid.tuning import limit_caveats
from evengrid_importers.options import ImportOptions, options_from
from evengrid_importers.sources import read_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GridSource = Grid | Site | str | os.PathLike[str]
"""A grid, the path of a grid file, or the name of an example."""
Controllers = StudyController | Iterable[StudyController]


def solve(
    grid: GridSource, *, method: Literal["exact", "lp"] = "exact", at: When | float | None = None
) -> Solution | SiteSolution:
    """The set-points with the lowest worst loading, by the agents' arithmetic or by a linear program.

    On a site, it is the newton law's optimum, which is a local one. Check `converged` and `violations`.
    `at` picks a moment of the scenario: a clock time such as "20:00", or the scenario's own seconds.
    """
    grid = _grid(grid)
    at_s = None if at is None else moment_of(grid, at).t_s
    return solve_network(Network(grid), method, at_s=at_s)


def fallback(site: GridSource, *, keep_stated: bool = False) -> Fallback:
    """Fixed limits for a site's devices that are safe with no communication. Check `violations`.

    With `keep_stated`, a device's own `fallback_kw` stands, so `violations` says whether those are safe.
    """
    site = _grid(site)
    if not isinstance(site, Site):
        raise EvengridError(f"fallback is for a site (format 2), and {site.name} is a grid of format 1")
    return work_out_fallback(site, stated_limits_kw(site) if keep_stated else None)


def simulate(
    grid: GridSource,
    controller: str | type[Law] | None = None,
    *,
    duration_s: float | None = None,
    seed: int = 0,
    sample_s: float | None = None,
) -> Run:
    """Play the grid's scenario in virtual time. The controller and the duration default to the grid's."""
    grid = _grid(grid)
    controllers = [grid.control.law if controller is None else controller]
    (run,) = compare(grid, controllers, duration_s=duration_s, seed=seed, sample_s=sample_s).runs.values()
    return run


def compare(
    grid: GridSource,
    controllers: Iterable[str | type[Law]] = DEFAULT_CONTROLLERS,
    *,
    duration_s: float | None = None,
    seed: int = 0,
    sample_s: float | None = None,
) -> Comparison:
    """Simulate one scenario under each controller. Print the result for the table.

    On a site, the controllers default to all that run on sites.
    """
    grid = _grid(grid)
    if controllers is DEFAULT_CONTROLLERS:
        controllers = default_controllers(grid)
    return compare_controllers(
        grid,
        [controllers] if isinstance(controllers, str | type) else controllers,
        duration_s=_seconds("duration_s", duration_s),
        seed=_whole("seed", seed),
        sample_s=_seconds("sample_s", sample_s),
    )


@overload
def study(
    site: GridSource, controllers: Controllers = ..., *, vary: None = None, **options: Any
) -> Study: ...
@overload
def study(site: GridSource, controllers: Controllers = ..., *, vary: Varied, **options: Any) -> Variants: ...
@overload
def study(site: list[Any] | tuple[Any, ...], controllers: Controllers = ..., **options: Any) -> Variants: ...
@overload
def study(site: Any, controllers: Controllers = ..., **options: Any) -> Any: ...
def study(
    site: Any,
    controllers: Controllers = STUDY_CONTROLLERS,
    *,
    vary: Varied | None = None,
    start: When | None = None,
    end: When | None = None,
    step: HowLong | None = None,
    limit: float | None = None,
    hosting: Literal["pv", "load", "charger"] | None = None,
    bus: str | None = None,
    max_curtailment: float = DEFAULT_MAX_CURTAILMENT,
    detail: bool = False,
    **options: Any,
) -> Study | Variants:
    """Step through the site's profiles in clock time, under each controller. Print the result for the tables.

    The arguments are the flags of `evengrid study`, with `start` and `end` for --from and --to. `options`
    are those of `read_grid`; a SimBench code with `ac=True` brings its whole year. The site may also
    be a pandapower net. A list of sites, or `vary`, gives `Variants`.
    """
    request = Request(
        controllers=[controllers] if isinstance(controllers, str | type) else list(controllers),
        start=start,
        end=end,
        step=step,
        limit=limit,
        hosting=hosting,
        bus=bus,
        max_curtailment=max_curtailment,
        detail=detail,
    )
    changes = options_from({"set": options.pop("set", {})}).set
    is_list = isinstance(site, list | tuple)
    if is_list and not site:
        raise EvengridError("name at least one site")
    sites = [_named_for_study(each, options) for each in (site if is_list else [site])]
    studies, notes = studies_of(sites, request, changes=changes, varied=vary or {})
    warn_of(notes)
    run_studies(studies)
    return result_of(studies, notes, side_by_side=is_list or vary is not None)


def _named_for_study(site: Any, options: dict[str, Any]) -> tuple[str, StudyInput]:
    if isinstance(site, str | os.PathLike):
        return os.fspath(site), read_for_study(site, options_from(options))
    if isinstance(site, dict) and "bus" in site:  # a pandapower net, which is never the paper's model here
        studied = read_for_study(site, options_from({"ac": True} | options))
        return studied.site.name, studied
    if options:
        raise EvengridError(f"study takes {listed(list(options))} only with a file, a net or a SimBench code")
    grid = _grid(site)
    return grid.name, read_for_study(grid, ImportOptions())


def run_live(
    grid: GridSource,
    controller: str | type[Law] | None = None,
    *,
    duration_s: float | None = None,
    port: int = 0,
) -> Run:
    """Play the scenario on the wall clock, with a broker, the plant and the agents as processes.

    Returns once they have all stopped. The broker listens on this machine only; port 0 is any free one.
    """
    require_launcher()
    from evengrid.live import session
    from evengrid.live.microgrid import Launch
    from evengrid.live.session import run_in_thread

    # An agent imports the law's file. If that started a live run in turn, there would be no end to it.
    if any(frame.f_code is find_law.__code__ for frame, _ in traceback.walk_stack(None)):
        raise EvengridError(
            "run_live was called while the file with your law was being imported; "
            'put the call under `if __name__ == "__main__":`'
        )
    if not 0 <= (port := _whole("port", port)) <= 65535:
        raise EvengridError(f"port must be from 0 to 65535, not {port}")
    grid = _grid(grid)
    choice = choose(grid.control.law if controller is None else controller)
    duration_s = _seconds("duration_s", duration_s) or grid.scenario.end_s
    run = Run(choice.applied(grid), RunFacts(mode="live", controller=choice.name, duration_s=duration_s))
    launch = Launch(port=port, own_law=choice.own_law)
    run_in_thread(lambda: session.run_live(run, launch, view=None, on_frame=lambda run: None))
    return run


def plot(
    subject: Comparison | Study | Run | Solution | Grid | SitePoint | Site,
    path: str | os.PathLike[str] | None = None,
    *,
    at_s: float | None = None,
) -> "Figure":
    """Draw it, and save the figure if `path` names a PNG, SVG or PDF file.

    A comparison gives the overview, a study its heat map, and a run its panels. A grid, a solution, a site's
    point, or a run with `at_s` gives the drawing of the grid. A site is drawn with every device at its wish.
    """
    # matplotlib is slow to import.
    from evengrid.views.figures.one_line import scene_figure
    from evengrid.views.figures.overview import comparison_figure
    from evengrid.views.figures.panels import run_figure
    from evengrid.views.figures.style import save_figure
    from evengrid.views.study.figures import heat_map

    if path is not None:
        format_of(Path(path))
    if at_s is not None and not isinstance(subject, Run):
        raise EvengridError("at_s picks a moment of a run, such as comparison.runs['exact']")
    match subject:
        case Comparison():
            figure = comparison_figure(subject)
        case Study():
            figure = heat_map(subject)
        case Run() if at_s is None:
            figure = run_figure(subject)
        case Run():
            figure = scene_figure(run_scene(subject, at_s))
        case Solution():
            figure = scene_figure(steady_scene(subject.grid, subject, subject.grid.name))
        case Grid():
            title = f"{subject.name} on its schedule"
            figure = scene_figure(steady_scene(subject, steady_state(subject), title))
        case SitePoint():
            reasons = subject.dark_reasons if isinstance(subject, SiteSolution) else ()
            figure = scene_figure(steady_scene(subject.grid, subject, subject.grid.name, reasons))
        case Site():
            solution = solve_site(subject)
            point = solution.uncontrolled
            reasons = solution.dark_reasons if solution.dark == point.dark else ()
            figure = scene_figure(steady_scene(subject, point, f"{subject.name} without control", reasons))
        case _:
            raise EvengridError(
                "plot takes a Comparison, Study, Run, Solution, Grid, Site or SitePoint, "
                f"not a {type(subject).__name__}; read_run and read_grid open files"
            )
    if path is not None:
        save_figure(figure, Path(path))
    return figure


def _grid(source: object) -> AnyGrid:
    if isinstance(source, Grid | Site):
        warn_of(limit_caveats(source.control.limit, key="control.limit"))
        return source
    if isinstance(source, str | os.PathLike):
        return read_grid(source)
    raise EvengridError(
        f"expected a Grid, a file or an example's name, not a {type(source).__name__}; "
        "build_grid and from_pandapower make a Grid"
    )


def _seconds(name: str, value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, numbers.Real) and SMALLEST <= float(value) <= LARGEST:
        return float(value)
    raise EvengridError(f"{name} must be a number above 0, not {value!r}")


def _whole(name: str, value: Any) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise EvengridError(f"{name} must be a whole number, not {value!r}") from None
