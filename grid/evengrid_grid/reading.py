"""A grid from a file or from the name of an example."""

import os
from pathlib import Path

from evengrid_grid.building import build_grid
from evengrid_grid.document import line_of, parse_document
from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files import read_text
from evengrid_grid.model import Grid
from evengrid_grid.names import id_fault

EXAMPLES = Path(__file__).with_name("examples")


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.yaml"))


def read_grid(source: str | os.PathLike[str]) -> Grid:
    """Read a grid file, or the example of that name. Raises `GridError` with file, line and cause."""
    path = _find(os.fspath(source))
    text = read_text(path)
    try:
        data = parse_document(text, is_json=path.suffix.lower() == ".json")
        if not isinstance(data, dict):
            raise GridError("not a grid: expected a mapping with buses and lines")
        if not id_fault(path.stem):
            data.setdefault("name", path.stem)
        return build_grid(data)
    except GridError as error:
        if not error.file:
            error.file = str(path)
            error.line = error.line or (line_of(text, error.path) if error.path else None)
        raise


def _find(source: str) -> Path:
    examples = example_names()
    if source in examples and not Path(source).is_file():
        return EXAMPLES / f"{source}.yaml"
    if not os.path.lexists(source):
        hint = suggestion(source, examples) or f"; the examples are {', '.join(examples)}"
        raise GridError(f"no such file or example{hint}", file=source)
    return Path(source)
