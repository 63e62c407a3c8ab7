"""SimBench grids by their code, from the optional simbench package."""

import re
import warnings
from typing import Any

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.systems import extra_needed


def simbench_code(source: str) -> str | None:
    """The code in `source`, if it looks like one."""
    if source.lower().startswith("simbench:"):
        return source.partition(":")[2]
    return source if re.fullmatch(r"(?i)\d-(EHV|HV|MV|LV|complete)\w*-[\w.-]*(sw|-\d)", source) else None


def simbench_package(wanted_for: str) -> Any:
    try:
        import simbench
    except ImportError:
        raise GridError(extra_needed(wanted_for, extra="simbench")) from None
    return simbench


def net_of_code(code: str) -> Any:
    simbench = simbench_package("a SimBench code")
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        raise GridError(f"no such SimBench code{suggestion(code, codes)}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about simbench's use of pandas, which a user cannot mend
        return simbench.get_simbench_net(code)
