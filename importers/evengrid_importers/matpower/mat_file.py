"""A case from a MAT-file, as MATPOWER's `savecase` and pandapower's `to_mpc` write it."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.io import loadmat

from evengrid_grid.errors import GridError
from evengrid_grid.notes import counted, listed
from evengrid_importers.matpower.case import Case, case_of
from evengrid_importers.matpower.mat_checks import check_framing
from evengrid_importers.matpower.matlab_values import MAX_COMPUTED_VALUES, Matrix, Value

_RESAVE = "load it, and save it again with save('case.mat', 'mpc', '-v7')"
_MATRICES = ("bus", "gen", "branch")
_PLACEHOLDERS_MVA = (100, 250)
"""What pandapower's versions write for a branch without `max_loading_percent`."""


def mat_case(raw: bytes) -> Case:
    fields = _case_fields(_variables(raw))
    if sum(np.size(each) for each in fields.values()) > MAX_COMPUTED_VALUES:
        raise GridError(f"the case has more than the limit of {MAX_COMPUTED_VALUES:,} values")
    case = case_of({name: _value(name, each) for name, each in fields.items()})
    if "internal" in case.unread:
        del case.unread["internal"]
        _undo_export(case)
    return case


def _variables(raw: bytes) -> dict[str, Any]:
    if raw.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise GridError(f"a MAT-file of version 7.3 is HDF5, which is not read; {_RESAVE}")
    if raw.startswith(b"# Created by Octave"):
        raise GridError(f"this is Octave's own text format, and no MAT-file; {_RESAVE}")
    try:
        check_framing(raw)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = loadmat(io.BytesIO(raw))  # type: ignore[arg-type]  # its stub knows only paths
    except GridError:
        raise
    except Exception as error:  # scipy raises anything from IndexError to OSError on a damaged file
        raise GridError(f"not a MAT-file, or a damaged one: {str(error)[:100]}") from None
    return {name: each for name, each in variables.items() if not name.startswith("__")}


def _case_fields(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    """Of the struct that is a case, whatever its name. Version 1 has each matrix by itself."""
    cases = {
        name: {field: each.flat[0][field] for field in each.dtype.names}
        for name, each in variables.items()
        if np.size(each) == 1 and {"bus", "branch"} <= set(each.dtype.names or ())
    }
    if "mpc" in cases:
        return cases["mpc"]
    if len(cases) > 1:
        raise GridError(f"it holds several cases ({listed(list(cases))}); save one alone, or name it mpc")
    if not cases and "bus" not in variables:
        held = listed(list(variables)) or "nothing"
        raise GridError(f"not a MATPOWER case: it holds {held}, and no struct with bus, gen and branch")
    return next(iter(cases.values()), variables)


def _value(name: str, array: Any) -> Value:
    if not isinstance(array, np.ndarray):  # such as a sparse matrix
        return None
    if not array.size:
        return Matrix([])
    if array.dtype.kind == "U":
        return str(array.flat[0])
    if array.dtype.kind not in "biufc" or array.ndim != 2:
        return None
    # Older versions of pandapower keep the branches as complex numbers.
    if np.any(np.nan_to_num(array.imag)):
        if name in _MATRICES:
            raise GridError(f"mpc.{name} has complex numbers; export the net with a current pandapower")
        return None
    return Matrix(array.real.astype(float).tolist())


def _undo_export(case: Case) -> None:
    """pandapower's export has ratings that are none, and keeps iron losses in a field of their own."""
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
    if conductances and conductances.size == len(case.branches) and np.isfinite(conductances.cells).all():
        del case.unread["branch_g"]
        for branch, g_pu in zip(case.branches, conductances.cells, strict=True):
            branch.amended["BR_G"] = g_pu
