"""Figures as files. matplotlib is slow to import, so the checks of a path, which come first, do without."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from evengrid.views.comparison import Comparison
from evengrid.views.figures.scenes import run_scene
from evengrid_grid.errors import GridError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "svg", "pdf")


def format_of(path: Path) -> str:
    if (kind := path.suffix.lower().removeprefix(".")) not in FORMATS:
        raise GridError("a figure's name must end in .png, .svg or .pdf", file=str(path))
    return kind


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot take figures. It is not created, so a failed run leaves nothing behind."""
    if not folder.is_dir() and folder.suffix.lower().removeprefix(".") in FORMATS:
        cause = f"the figures go into a folder; name one, and add --format {folder.suffix.lower()[1:]}"
        raise GridError(cause, file=str(folder))
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not nearest.is_dir():
        raise GridError("is not a folder; name one for the figures with --out", file=str(nearest))
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise GridError("cannot write there; name a folder for the figures with --out", file=str(nearest))


def write_figures(
    comparison: Comparison, folder: Path, formats: Sequence[str], at_s: float | None = None
) -> list[Path]:
    """Write the overview, and each run's panels and one-line diagram. Returns the files' paths."""
    from evengrid.views.figures.one_line import scene_figure
    from evengrid.views.figures.overview import comparison_figure
    from evengrid.views.figures.panels import run_figure
    from evengrid.views.figures.style import save_figure

    scenes = {name: run_scene(run, at_s) for name, run in comparison.runs.items()}

    def figures() -> Iterator[tuple[str, "Figure"]]:
        yield "overview", comparison_figure(comparison)
        for name, run in comparison.runs.items():
            # A recorded run may name anything as its controller, and that must not become a path.
            stem = re.sub(r"[^\w.]+", "-", name)[:80]
            yield f"panels-{stem}", run_figure(run)
            yield f"grid-{stem}", scene_figure(scenes[name])

    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for stem, figure in figures():
        for kind in dict.fromkeys(formats):
            paths.append(folder / f"{stem}.{kind}")
            save_figure(figure, paths[-1])
    return paths
