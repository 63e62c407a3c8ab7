"""What no result on a grid can vouch for."""

from dataclasses import asdict, dataclass
from typing import Any

from evengrid_grid.model.formats import AnyGrid


@dataclass(frozen=True, kw_only=True)
class Unknowns:
    unrated: list[str]
    """The lines, closed in the file, that may be overloaded unseen."""
    left_out: list[str]
    """The buses of an imported file that no supply reaches."""

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


def unknowns_of(grid: AnyGrid) -> Unknowns:
    unrated = [line.name for line in grid.lines if line.unrated and line.closed]
    return Unknowns(unrated=unrated, left_out=list(grid.left_out))
