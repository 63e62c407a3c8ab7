"""What all figures share: fonts, colours, legends and saving. No pyplot state is touched."""

import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evengrid.views.labels import label_of
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.files.text import replacing
from evengrid_grid.network import Network

# Paul Tol's muted scheme, which readers with any colour vision can tell apart.
COLOURS = ("#332288", "#CC6677", "#117733", "#88CCEE", "#882255", "#DDCC77", "#44AA99", "#AA4499")
PHASE_COLOURS = ("#8C510A", "#222222", "#8A9BA8")
"""Brown, black and grey, as IEC 60445 marks L1, L2 and L3."""
ALARM = "#C1121F"
FAINT = "#C4C4C4"
INK = "#222222"
DPI = 200
MEGAWATTS_FROM_KW = 10_000

_OTHER_COLOURS = ("#882255", "#56B4E9", "#999933", "#332288")
_FONT = "DejaVu Sans"
_RC_PARAMS: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
}
# Text stays text, in fonts that journals accept, and the same figure gives the same bytes.
_SAVING: dict[Any, Any] = {"svg.fonttype": "none", "pdf.fonttype": 42, "svg.hashsalt": "evengrid"}
_UNDATED: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}

LegendEntry = tuple[Artist | tuple[Artist, ...], str]
"""A legend's handle and its label. A tuple of artists is drawn as one handle, on top of each other."""


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """The figure as a PNG for a notebook, which otherwise shows one only after pyplot is imported."""
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


@contextmanager
def new_figure(network: Network, width_in: float, height_in: float) -> Iterator[Figure]:
    """A figure with fonts for the network's names. Draw inside the block, where artists take the style."""
    labels = map(label_of, [*network.buses, *network.lines, *network.devices])
    names = [network.name, *network.bus_ids, *(device.id for device in network.devices), *labels]
    fonts: dict[Any, Any] = {"font.family": _fonts_for(names)}
    with matplotlib.rc_context(_RC_PARAMS | fonts):
        yield _NotebookFigure(figsize=(width_in, height_in), layout="constrained")


def _fonts_for(names: Iterable[str]) -> list[str]:
    """The usual font, and whichever installed ones have the letters that it lacks."""
    missing = {ord(char) for name in names for char in name if not char.isascii()}
    fonts = [_FONT]
    entries = font_manager.fontManager.ttflist
    for entry in sorted(entries, key=lambda entry: (entry.name != _FONT, entry.name)):
        if not missing:
            break
        if entry.style == "normal" and entry.weight == 400 and "Last Resort" not in entry.name:
            with suppress(OSError, RuntimeError):  # matplotlib's list may name a font that is gone
                if found := missing & font_manager.get_font(entry.fname).get_charmap().keys():
                    missing -= found
                    fonts.append(entry.name)
    return list(dict.fromkeys(fonts))


def add_legend(owner: Axes | Figure, entries: Sequence[LegendEntry], **place: Any) -> None:
    """Add a legend. Its labels are set afterwards, as matplotlib drops any that start with an underscore."""
    if entries:
        handles: list[Any] = [artist for artist, _ in entries]
        legend = owner.legend(handles, ["label"] * len(entries), **place)
        for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
            text.set_text(label)


def controller_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """The keywords of `Axes.plot` for each controller's curves. Thinner curves lie on top."""
    others = itertools.cycle(_OTHER_COLOURS)
    styles = {}
    for name in names:
        known = CONTROLLERS.get(name)
        colour = known.colour if known else next(others)
        width = known.curve_width if known else 1.4
        styles[name] = {"color": colour, "linewidth": width, "zorder": 1.9 - width / 10}
    return styles


def power_unit(largest_kw: float) -> tuple[str, float]:
    """The name, and the size in kW, of the unit that suits powers up to `largest_kw`."""
    return ("MW", 1000.0) if largest_kw >= MEGAWATTS_FROM_KW else ("kW", 1.0)


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure in the format that the path's suffix names, which must be png, svg or pdf."""
    kind = path.suffix.lower().removeprefix(".")
    with replacing(path) as scratch, matplotlib.rc_context(_SAVING):
        figure.savefig(scratch, format=kind, dpi=DPI, metadata=_UNDATED[kind])
