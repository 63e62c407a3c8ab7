"""Changing several files and folders of a deployment together, or not at all."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

STAGE = ".deploying"


@contextmanager
def staged(out: Path, names: Iterable[str]) -> Iterator[Path]:
    """Yield a folder with copies of these entries of `out`. What the block leaves in it replaces them."""
    stage = out / STAGE
    was_there = out.exists()
    _roll_back(stage)  # of a run that was killed
    new = stage / "new"
    try:
        new.mkdir(parents=True)
        for name in names:
            if (out / name).is_dir():
                shutil.copytree(out / name, new / name, symlinks=True)
        yield new
        _swap(stage)
    except BaseException:
        _roll_back(stage)
        if not was_there:
            with suppress(OSError):
                out.rmdir()
        raise
    shutil.rmtree(stage, ignore_errors=True)


def _swap(stage: Path) -> None:
    """While the folder `old` exists, the swap is unfinished, and `added` has a file for each new name."""
    out = stage.parent
    (stage / "added").mkdir()
    (stage / "old").mkdir()
    for entry in sorted((stage / "new").iterdir()):
        if (out / entry.name).exists():
            (out / entry.name).rename(stage / "old" / entry.name)
        (stage / "added" / entry.name).touch()
        entry.rename(out / entry.name)
    (stage / "old").rename(stage / "replaced")


def _roll_back(stage: Path) -> None:
    out = stage.parent
    if (stage / "old").is_dir():
        for mark in sorted((stage / "added").iterdir()):
            if (out / mark.name).exists():
                (out / mark.name).rename(stage / "new" / mark.name)
            mark.unlink()
        for entry in sorted((stage / "old").iterdir()):
            entry.rename(out / entry.name)
    if stage.is_dir():
        shutil.rmtree(stage)
