"""The program that reads a MAT-file with scipy, apart from evengrid's own process.

scipy's compiled reader crashes on some damage, and unpacks whatever a file holds. This program takes the
file on standard input, and its limits in MiB and seconds as arguments. It prints one line of JSON, with
either the case's `fields` or an `error`.
"""

import faulthandler
import io
import json
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
from scipy.io import loadmat

from evengrid_grid.errors import GridError
from evengrid_grid.notes import listed
from evengrid_importers.matpower.matlab_values import MAX_COMPUTED_VALUES

_MATRICES = ("bus", "gen", "branch")


def main(*, memory_mib: int, time_s: float) -> None:
    # The parent enforces the time limit. This ends the child even if the parent has been killed.
    faulthandler.dump_traceback_later(2 * time_s, exit=True)
    answer: dict[str, Any]
    try:
        with _memory_limit(memory_mib):
            variables = loadmat(io.BytesIO(sys.stdin.buffer.read()))  # type: ignore[arg-type]  # stub: paths
        fields = _case_fields({name: each for name, each in variables.items() if not name.startswith("__")})
        if sum(np.size(each) for each in fields.values()) > MAX_COMPUTED_VALUES:
            raise GridError(f"the case has more than the limit of {MAX_COMPUTED_VALUES:,} values")
        answer = {"fields": {name: _value(name, each) for name, each in fields.items()}}
    except GridError as error:
        answer = {"error": error.cause}
    except MemoryError:
        answer = {"error": f"unpacked, it is larger than the memory limit of {memory_mib} MiB, or damaged"}
    except Exception as error:  # scipy raises anything from IndexError to OSError on a damaged file
        cause = "it is cut short" if isinstance(error, OSError) else str(error)[:100]
        answer = {"error": f"not a MAT-file, or a damaged one: {cause}"}
    print(json.dumps(answer))


@contextmanager
def _memory_limit(limit_mib: int) -> Iterator[None]:
    """Limit the heap and forbid a core file, where the system can: Windows cannot, and macOS may refuse."""
    if sys.platform == "win32":
        yield
        return
    with ExitStack() as stack:
        with suppress(ImportError, OSError, ValueError):
            import resource

            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
            if soft == resource.RLIM_INFINITY or soft > limit_mib * 2**20:
                resource.setrlimit(resource.RLIMIT_DATA, (limit_mib * 2**20, hard))
                stack.callback(resource.setrlimit, resource.RLIMIT_DATA, (soft, hard))
        yield


def _case_fields(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    """The fields of the struct that is a case, whatever its name, or version 1's separate matrices."""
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


def _value(name: str, array: Any) -> list[Any] | str | None:
    """A real matrix as its rows, a text as a string, and anything else as None."""
    if not isinstance(array, np.ndarray):  # such as a sparse matrix
        return None
    if not array.size:
        return []
    if array.dtype.kind == "U":
        return str(array.flat[0])
    if array.dtype.kind not in "biufc" or array.ndim != 2:
        return None
    # Older versions of pandapower keep the branches as complex numbers.
    if np.any(np.nan_to_num(array.imag)):
        if name in _MATRICES:
            raise GridError(f"mpc.{name} has complex numbers; export the net with a current pandapower")
        return None
    return list(array.real.astype(float).tolist())


if __name__ == "__main__":
    main(memory_mib=int(sys.argv[1]), time_s=float(sys.argv[2]))
