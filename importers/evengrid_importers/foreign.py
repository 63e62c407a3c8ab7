"""The formats that are not read, so that such a file is called by its name and not taken for a faulty one."""

import re
from pathlib import Path
from typing import Any

from evengrid_grid.errors import GridError
from evengrid_grid.files.text import MAX_BYTES, read_bytes

OLD_PANDAPOWER = (
    "this is the layout of pandapower 2.0 or older; if you trust the file, save it again with a current "
    "pandapower: pandapower.to_json(pandapower.from_json('old.json'), 'new.json')"
)
_READ = "evengrid reads pandapower's JSON, OpenDSS, MATPOWER, PyPSA's CSV folders, SimBench and tables"
_BY_SUFFIXES = {
    ".raw .rawx .sav": "a PSS/E case",
    ".glm": "a GridLAB-D model",
    ".pfd .dgs": "a PowerFactory export",
    ".sin": "a PSS SINCAL project",
    ".sxst .xst": "a CYME study",
    ".nepprj": "a NEPLAN project",
    ".pwb .aux": "a PowerWorld case",
    ".epc": "a PSLF case",
    ".uct .ucte": "a UCTE-DEF file",
    ".xiidm .iidm .jiidm .biidm": "a PowSyBl network",
    ".gridcal .veragrid": "a GridCal model",
    ".gnf .vnf": "a network of Gaia or Vision",
    ".nc .h5": "a netCDF or HDF5 file, as PyPSA saves",
    ".msgpack .pgmb": "a MessagePack file, as power-grid-model saves",
    ".rdf": "a CIM or CGMES file",
}
_BY_SUFFIX = {suffix: name for suffixes, name in _BY_SUFFIXES.items() for suffix in suffixes.split()}
_BY_XML_NAMESPACE = {
    r"iec\.ch/TC57": "a CIM or CGMES file",
    r"powsybl\.org|itesla_project": "a PowSyBl network",
}
_BY_KEYS = {
    "version type data": "power-grid-model's JSON",
    "node source": "power-grid-model's JSON",
    "node line": "power-grid-model's JSON",
    "bus branch baseMVA": "PowerModels' JSON",
    "bus data_model": "PowerModelsDistribution's JSON",
    "buses grounds potential_refs": "Roseau Load Flow's JSON",
    "Vsource Bus": "the JSON export of an OpenDSS circuit",
    "type features": "GeoJSON, which holds only geometry",
    "_module _class _object": "the JSON of pandapipes, or of a part of a pandapower net",
}


def _unread_format(path: Path) -> str | None:
    """The name of the format that a file's suffix or XML namespace shows, if it is none that is read."""
    if not path.is_file():
        return None
    if path.suffix.lower() == ".xml":
        raw = read_bytes(path, MAX_BYTES)
        names = (name for namespace, name in _BY_XML_NAMESPACE.items() if re.search(namespace.encode(), raw))
        return next(names, "an XML file")
    return _BY_SUFFIX.get(path.suffix.lower())


def refuse_unread(path: Path) -> None:
    if name := _unread_format(path):
        raise _refusal(name)


def refuse_foreign(document: dict[str, Any]) -> None:
    """Refuse another tool's JSON, which would be taken for a grid file."""
    if "buses" not in document and {"bus", "line", "ext_grid"} <= document.keys():
        raise GridError(OLD_PANDAPOWER)
    for keys, name in _BY_KEYS.items():
        if document.keys() >= set(keys.split()):
            raise _refusal(name)


def _refusal(name: str) -> GridError:
    return GridError(f"this is {name}, which is not read; {_READ}")
