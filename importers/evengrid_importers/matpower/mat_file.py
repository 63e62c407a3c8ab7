"""A case from a MAT-file, as MATPOWER's `savecase` and pandapower's `to_mpc` write it."""

import json
import math

from evengrid_grid.errors import GridError
from evengrid_grid.notes import counted
from evengrid_importers.child_process import output_of
from evengrid_importers.matpower.case import MatpowerCase, case_of
from evengrid_importers.matpower.matlab_values import Matrix, Value

MEMORY_LIMIT_MIB = 1024
TIME_LIMIT_S = 60.0
_RESAVE = "load it, and save it again with save('case.mat', 'mpc', '-v7')"
_PLACEHOLDERS_MVA = (100, 250)
"""What pandapower's versions write for a branch without `max_loading_percent`."""


def mat_case(raw: bytes) -> MatpowerCase:
    if raw.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise GridError(f"a MAT-file of version 7.3 is HDF5, which is not read; {_RESAVE}")
    if raw.startswith(b"# Created by Octave"):
        raise GridError(f"this is Octave's own text format, and no MAT-file; {_RESAVE}")
    case = case_of(_fields_from_child(raw))
    if "internal" in case.unread:
        del case.unread["internal"]
        _undo_export(case)
    return case


def _fields_from_child(raw: bytes) -> dict[str, Value]:
    output = output_of(
        f"{__package__}.mat_child",
        str(MEMORY_LIMIT_MIB),
        str(TIME_LIMIT_S),
        given=raw,
        limit_s=TIME_LIMIT_S,
        if_crashed="not a MAT-file, or a damaged one: scipy crashed on it",
    )
    answer = json.loads(output.splitlines()[-1])
    if "error" in answer:
        raise GridError(answer["error"])
    return {name: Matrix(each) if isinstance(each, list) else each for name, each in answer["fields"].items()}


def _undo_export(case: MatpowerCase) -> None:
    """Drop the placeholder ratings of pandapower's export, and read its separate field of iron losses."""
    case.notes.append(
        "pandapower's export takes static generators and storage off the load; its JSON keeps them"
    )
    unrated = [branch for branch in case.branches if branch["RATE_A"] in _PLACEHOLDERS_MVA]
    for branch in unrated:
        branch.amended["RATE_A"] = branch.amended["RATE_B"] = branch.amended["RATE_C"] = 0.0
    if unrated:
        case.caveats.append(
            f"RATE_A of {counted(len(unrated), 'branch')} is pandapower's placeholder, and no rating; "
            "give the file from pandapower.to_json, or set max_loading_percent before to_mpc"
        )
    conductances = case.unread.get("branch_g")
    if (
        conductances
        and conductances.size == len(case.branches)
        and all(map(math.isfinite, conductances.cells))
    ):
        del case.unread["branch_g"]
        for branch, g_pu in zip(case.branches, conductances.cells, strict=True):
            branch.amended["BR_G"] = g_pu
