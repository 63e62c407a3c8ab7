"""Names cut to fit a column or a legend."""

from collections.abc import Collection

from evengrid.runs.run import Run
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.notes import counted
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.unknowns import unknowns_of


def shortened(name: str, most: int = 28) -> str:
    """Keeps both ends, since long ids tend to differ in a number at the end."""
    return name if len(name) <= most else f"{name[: most // 2]}..{name[-(most // 2 - 2) :]}"


def line_labels(grid: AnyGrid) -> list[str]:
    """Each end is cut by itself, or a line between two long ids would read like one bus."""
    return [
        line.name
        if len(line.name) <= 34
        else f"{shortened(line.from_bus, 16)} to {shortened(line.to_bus, 16)}"
        for line in grid.lines
    ]


def short_names(names: Collection[str]) -> list[str]:
    """Class for module:Class, as long as that tells the controllers apart."""
    short = [name.rpartition(":")[2] for name in names]
    return short if len(set(short)) == len(short) else list(names)


def controller_title(name: str, central_delay_s: float) -> str:
    if name in CONTROLLERS:
        return CONTROLLERS[name].title.format(central_delay_s=central_delay_s)
    return shortened(name)


def unknown_remark(grid: AnyGrid) -> str:
    """For the end of a title, on a line of its own."""
    remarks = unknown_counts(unrated=len(unknowns_of(grid).unrated), left_out=len(grid.left_out))
    return "\n" + ", ".join(remarks) if remarks else ""


def unknown_counts(*, unrated: int, left_out: int) -> list[str]:
    counts = {
        f"{counted(unrated, 'line')} UNRATED": unrated,
        f"{counted(left_out, 'bus')} LEFT OUT": left_out,
    }
    return [text for text, count in counts.items() if count]


def run_title(run: Run) -> str:
    facts = run.facts
    remarks = ["live"] * (facts.mode == "live") + ["interrupted"] * (not facts.complete)
    controller = controller_title(facts.controller, run.grid.control.central_delay_s)
    title = ", ".join([f"{shortened(run.grid.name)}: {controller}", *remarks])
    return f"{title}, LOST SYNCHRONISM" if facts.lost_synchronism else title
