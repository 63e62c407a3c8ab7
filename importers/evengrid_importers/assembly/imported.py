"""What the assembly of either model ends in: the validated grid, and the way back to its source."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from evengrid_grid.errors import GridError
from evengrid_grid.fields import PHASE_LOADS
from evengrid_grid.notes import Caveat, gravest_first
from evengrid_grid.schema.building import Model, build_part
from evengrid_grid.schema.grid import AnyGrid
from evengrid_importers.assembly.energised import LivePart
from evengrid_importers.assembly.supply import SupplySource
from evengrid_importers.assembly.topology import Edge, Topology, safe_id
from evengrid_importers.parsed.network import SourceNetwork, SourceUnit

NO_LOAD = Caveat("the grid has no load at all; if it should have, its loadings mean nothing")
GridType = TypeVar("GridType", bound=AnyGrid, covariant=True)


@dataclass(frozen=True, kw_only=True)
class Imported(Generic[GridType]):
    """A grid or a site, and the way back to the elements of its source."""

    grid: GridType
    notes: list[str]
    """Everything that was assumed, with the caveats first."""
    topology: Topology
    links: list[Edge]
    """The source's branches behind each line of the grid: in parallel, or in series if cables were joined."""
    sources: dict[str, list[SupplySource]] = field(default_factory=dict)
    """The units that make up each bus's supplier. Empty for a site."""
    units: dict[str, list[SourceUnit]] = field(default_factory=dict)
    """The units behind each of a site's devices, by its id. Only the mains may have more than one."""


def validated(model: type[Model], live: LivePart, parts: dict[str, Any], *, default_name: str) -> Model:
    """Build the model from its parts. A fault is reported at a bus, line or device that the user knows."""
    data = parts | {
        "name": safe_id(live.network.name) or default_name,
        "frequency_hz": live.network.frequency_hz,
        "left_out": live.left_out,
    }
    try:
        return build_part(model, data)
    except GridError as error:
        # The user has never seen the positions in our own lists.
        match error.path:
            case ("buses", int(i), *keys):
                place = f"bus {data['buses'][i]['id']}"
            case ("voltage_kv" | "voltage_band_pu" as key, *_):  # the commonest among the buses
                place = f"bus {next(bus['id'] for bus in data['buses'] if key not in bus)}"
                keys = [key]
            case ("lines", int(k), *keys):
                line = data["lines"][k]
                place = line.get("label") or f"line {line['from']}-{line['to']}"
            case ("devices", int(i), *keys):
                place = data["devices"][i].get("label") or data["devices"][i]["id"]
            case _:
                raise
        is_of_phases = error.path[-1] in ("phases", *PHASE_LOADS)
        remedy = "--balanced sums the phases" if is_of_phases else "check the units in the file"
        raise GridError(f"{error.cause}; {remedy}", (place, *keys)) from None


def all_notes(network: SourceNetwork, *, has_load: bool) -> list[str]:
    """The network's notes without repeats, and with the caveats first."""
    first = [] if has_load or network.times_s else [NO_LOAD]
    return gravest_first([*first, *network.caveats, *network.notes])
