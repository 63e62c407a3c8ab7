"""An OpenDSS script as a `SourceNetwork`."""

import pickle
from importlib.util import find_spec
from pathlib import Path

from evengrid_grid.errors import GridError
from evengrid_grid.files.text import read_typed_text
from evengrid_grid.notes import listed
from evengrid_grid.systems import extra_needed
from evengrid_importers.child_process import output_of
from evengrid_importers.formats import OPENDSS_CIRCUIT, ImportSource, opendss_scripts
from evengrid_importers.parsed.network import SourceNetwork

TIME_LIMIT_S = 120.0


def read_script(source: ImportSource) -> SourceNetwork:
    if not find_spec("dss"):
        raise GridError(extra_needed("an OpenDSS feeder", extra="opendss"))
    request = {"path": _master(source), "options": source.options}
    output = output_of(
        f"{__package__}.child",
        str(TIME_LIMIT_S),
        given=pickle.dumps(request),
        limit_s=TIME_LIMIT_S,
        if_crashed="OpenDSS crashed on it",
    )
    answer: SourceNetwork | GridError = pickle.loads(output)
    if isinstance(answer, GridError):
        raise answer
    return answer


def _master(source: ImportSource) -> Path:
    """The script itself, or the one in a folder that makes the circuit."""
    if not source.path.is_dir():
        return source.path
    masters = [
        path
        for path in opendss_scripts(source.path)
        if OPENDSS_CIRCUIT.search(read_typed_text(path, source.options.encoding, [], errors="replace"))
    ]
    if len(masters) != 1:
        found = listed([path.name for path in masters]) or "none of its scripts"
        raise GridError(f"a circuit is made in {found}; give the one script to read, not the folder")
    return masters[0]
