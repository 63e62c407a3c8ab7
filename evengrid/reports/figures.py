"""The three figures, each in the form that suits the grid's format."""

from matplotlib.figure import Figure

from evengrid.reports.comparison import Comparison
from evengrid.reports.drawing import grid_figure
from evengrid.reports.overview import overview_figure
from evengrid.reports.panels import panels_figure
from evengrid.reports.scenes import Scene
from evengrid.reports.site_figures.drawing import site_drawing
from evengrid.reports.site_figures.overview import site_overview
from evengrid.reports.site_figures.panels import site_panels
from evengrid.runs.run import Run
from evengrid.solving.points import SitePoint
from evengrid_grid.model.site.site import Site


def comparison_figure(comparison: Comparison) -> Figure:
    grid = comparison.grid
    return site_overview(grid, comparison) if isinstance(grid, Site) else overview_figure(comparison)


def run_figure(run: Run) -> Figure:
    return site_panels(run.grid, run) if isinstance(run.grid, Site) else panels_figure(run)


def scene_figure(scene: Scene) -> Figure:
    return site_drawing(scene, scene.point) if isinstance(scene.point, SitePoint) else grid_figure(scene)
