"""Reading a file in a child process, for libraries whose compiled code may crash or hang on a bad one."""

import os
import subprocess
import sys

from evengrid_grid.errors import GridError


def output_of(module: str, *arguments: str, given: bytes, limit_s: float, if_crashed: str) -> bytes:
    """What a module prints when run on `given`. Unlike multiprocessing, this reruns no user's script."""
    command = [sys.executable, "-P", "-m", module, *arguments]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(str(folder) for folder in sys.path if folder),
        "PYTHONWARNINGS": "ignore",
        "OPENBLAS_NUM_THREADS": "1",  # each thread's buffer would count against a memory limit
    }
    try:
        child = subprocess.run(
            command, input=given, capture_output=True, env=environment, timeout=limit_s, check=False
        )
    except subprocess.TimeoutExpired:
        raise GridError(f"reading it took longer than the limit of {limit_s:g} s") from None
    except OSError as error:
        raise GridError(f"cannot start Python to read it: {error.strerror}") from None
    if child.returncode not in (0, 1):
        raise GridError(f"{if_crashed} (status {child.returncode})")
    if child.returncode or not child.stdout:  # Python's own failure, such as a missing library
        last_line = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise GridError(f"the process that reads it failed: {last_line[:200]}")
    return child.stdout
