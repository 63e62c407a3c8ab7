"""Capacity and coupling of each line, stated or assumed."""

from collections.abc import Sequence

from evengrid_grid.errors import GridError
from evengrid_grid.fields import LARGEST
from evengrid_grid.notes import counted, in_kw, listed
from evengrid_importers.assembly.supply import rounded_up
from evengrid_importers.assembly.topology import Edge, Topology
from evengrid_importers.options import ImportOptions

UNLIMITED = 1000
"""The multiple of the grid's power that stands for an unlimited capacity, or for no impedance."""
IDLE_SHARE = 0.01


def unlimited_rating_kw(scale_kw: float) -> float:
    return min(rounded_up(UNLIMITED * scale_kw), LARGEST)


def capacities_kw(
    topology: Topology,
    links: Sequence[Edge],
    *,
    stated_kw: Sequence[float | None],
    flows_kw: Sequence[float],
    scale_kw: float,
    options: ImportOptions,
) -> list[float]:
    if options.rating_kw and options.headroom:
        raise GridError("give lines without a rating either --rating KW or --headroom, not both")
    found = list(stated_kw)
    if options.ratings_kw:
        position = {id(branch): k for k, link in enumerate(links) for branch in link.branches}
        for name, rating_kw in options.ratings_kw.items():
            chosen = [position[id(each)] for each in topology.branches_named(name) if id(each) in position]
            if not chosen:
                raise GridError(f"cannot rate {name!r}: no such line; write A-B with the ids of its buses")
            for k in chosen:
                found[k] = rating_kw
    unlimited_kw = unlimited_rating_kw(scale_kw)
    least_kw = IDLE_SHARE * scale_kw
    unrated = [topology.name_of(link) for link, known in zip(links, found, strict=True) if not known]
    if unrated:
        if options.headroom:
            rule = f"each gets {options.headroom:g} times its flow, and at least {in_kw(least_kw)}"
        elif options.rating_kw:
            rule = f"each gets {in_kw(options.rating_kw)}"
        else:
            rule = (
                f"they count as unlimited, written as {in_kw(unlimited_kw)}, so their loading means nothing; "
                "set ratings with --rating or --headroom"
            )
        lines = counted(len(unrated), "line")
        topology.network.caveat(f"no rating for {lines} ({listed(unrated, 3)}): {rule}")

    def assumed_kw(flow_kw: float) -> float:
        if options.headroom:
            return max(options.headroom * abs(flow_kw), least_kw)
        return options.rating_kw or unlimited_kw

    return [known or assumed_kw(flow_kw) for known, flow_kw in zip(found, flows_kw, strict=True)]


def couplings_kw(topology: Topology, links: Sequence[Edge], scale_kw: float) -> list[float]:
    """Each link's signed coupling, stated or assumed. On a tree it shapes only the transients."""
    stiff_kw = unlimited_rating_kw(scale_kw)
    found = []
    assumed = []
    for link in links:
        coupling_kw = link.coupling_kw
        if not coupling_kw or abs(coupling_kw) > LARGEST:
            coupling_kw = stiff_kw
            assumed.append(topology.name_of(link))
        found.append(coupling_kw)
    if assumed:
        topology.network.notes.append(
            f"no reactance for {counted(len(assumed), 'line')} ({listed(assumed, 3)}): "
            f"they count as stiff, with a coupling of {in_kw(stiff_kw)}"
        )
    return found
