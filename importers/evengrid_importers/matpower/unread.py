"""What is not read of a case is named, and refused where it may be all the ratings or all the loads."""

import re

from evengrid_grid.errors import GridError
from evengrid_grid.notes import listed
from evengrid_importers.matpower.case import Case
from evengrid_importers.network import SourceNetwork
from evengrid_importers.options import ImportOptions

_LIKE_RATINGS = re.compile(r"(?i)^branch_|rat(e|ing)|ampacit|i_?max|capacity|limit")
_LIKE_LOADS = re.compile(r"(?i)load|demand|^pd$")


def tell_unread(case: Case, network: SourceNetwork, options: ImportOptions) -> None:
    tables = {name: each for name, each in case.unread.items() if each and each.size > 1}
    shown = [f"mpc.{name} ({each.height} by {each.width})" for name, each in tables.items()]
    shown += [f"mpc.{name}" for name, each in case.unread.items() if each is None]
    if shown:
        network.caveat(f"not modelled, so left out with any power in them: {listed(shown, 40)}")

    loads = [f"mpc.{name}" for name in tables if _LIKE_LOADS.search(name)]
    if loads and not any(node.load_kw for node in network.nodes):
        raise GridError(
            f"no bus has any load, and {listed(loads)} is not read; put the loads into PD, in MW, "
            "with a last line such as mpc.bus(:, 3) = ..."
        )

    if options.gives_ratings or any(branch.capacity_kw for branch in network.branches):
        return
    unused = [name for name in ("RATE_B", "RATE_C") if any(each[name] for each in case.branches)]
    unused += case.unread_columns
    unused += [
        f"mpc.{name}"
        for name, each in tables.items()
        if _LIKE_RATINGS.search(name) and len(case.branches) in each.shape and "asym" not in name
    ]
    if unused:
        raise GridError(
            f"no branch has a rating, and {listed(unused)} is not read; if it is one, put it into RATE_A, in "
            "MVA, with a last line such as mpc.branch(:, 6) = ..., or else give --rating KW or --headroom F"
        )
