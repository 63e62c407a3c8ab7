"""Where figures may go, and as what. These checks come before the slow work, and load no matplotlib."""

import os
from pathlib import Path

from evengrid_grid.errors import GridError

FORMATS = ("png", "svg", "pdf")


def format_of(path: Path) -> str:
    if (kind := path.suffix.lower().removeprefix(".")) not in FORMATS:
        raise GridError("a figure's name must end in .png, .svg or .pdf", file=str(path))
    return kind


def check_folder(folder: Path) -> None:
    """Creates nothing, so that a run that fails leaves nothing behind."""
    if not folder.is_dir() and folder.suffix.lower().removeprefix(".") in FORMATS:
        cause = f"the figures go into a folder; name one, and add --format {folder.suffix.lower()[1:]}"
        raise GridError(cause, file=str(folder))
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not nearest.is_dir():
        raise GridError("is not a folder; name one for the figures with --out", file=str(nearest))
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise GridError("cannot write there; name a folder for the figures with --out", file=str(nearest))
