"""All the figures of a comparison, or of one run, as files in a folder."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from evengrid.views.comparison import Comparison
from evengrid.views.figures.choice import comparison_figure, run_figure, scene_figure
from evengrid.views.figures.scenes import run_scene
from evengrid.views.figures.style import save_figure


def write_figures(
    comparison: Comparison, folder: Path, formats: Sequence[str], at_s: float | None = None
) -> list[Path]:
    scenes = {name: run_scene(run, at_s) for name, run in comparison.runs.items()}

    def figures() -> Iterator[tuple[str, Figure]]:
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
