"""What the exact law adds to orders, reports and dispatches.

On the wire its keys stand beside the common ones, so `messages` inherits these structs. Their fields are
keyword-only, which puts them last.
"""

from msgspec import Struct

from evengrid_grid.minimax.subtree import Balance, CutMark, ExportRange, Leeway, Preference
from evengrid_grid.numeric import Real


class ExactOrder(Struct, frozen=True, gc=False, kw_only=True):
    mark: CutMark = ""
    """Leads to the lines that are pinned before this trial."""
    export_kw: Real | None = None
    """Makes the sweep a dry run of the dispatch, to learn how long that will take."""
    island: Balance | None = None
    """The whole island's balance, from which each bus tells whether its line is overloaded for certain."""


class ExactReport(Struct, frozen=True, gc=False, kw_only=True):
    reach: ExportRange | None = None
    preference: Preference | None = None
    balance: Balance | None = None
    cut_off: bool = False
    """When the solve began, a bus in the subtree had a closed line to a neighbour that was out of touch."""
    ramp_s: Real | None = None
    """In a dry run, the time of the subtree's slowest move. None if the subtree has no ramp limit."""
    leeway: Leeway | None = None
    """How far the preferred export can move at no cost. None unless the subtree has an external grid."""


class ExactDispatch(Struct, frozen=True, gc=False, kw_only=True):
    mark: CutMark = ""
    """Leads to the lines that decided the last level, so that their buses can log them."""
    ramp_s: Real = 0.0
    """The time over which every supplier makes its move."""
