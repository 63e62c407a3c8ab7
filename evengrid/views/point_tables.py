"""LEGACY: use evengrid.views.text.solution.print_solution."""

import contextlib
import io

from evengrid.views.text import point
from evengrid.views.text.tables import MOST_ROWS as MOST_ROWS  # SHIM
from evengrid.views.text.tables import kw_cell as kw_cell  # SHIM
from evengrid.views.text.tables import number_table as number_table  # SHIM
from evengrid_grid.minimax.solution import Solution


def print_point_tables(solution: Solution) -> None:
    with contextlib.redirect_stdout(io.StringIO()) as out:
        point.print_point_tables(solution)
    print(out.getvalue()[1:], end="")
