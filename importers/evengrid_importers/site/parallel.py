"""The branches between two buses as one circuit."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

from evengrid_grid.errors import GridError
from evengrid_importers.network import SourceBranch
from evengrid_importers.remarks import Remarks
from evengrid_importers.topology import Edge
from evengrid_importers.two_port import TwoPort

MOST_ALIKE = 1000
HIGHEST_PU = 1.1
"""The voltage at which a circulating current is reckoned."""
NEGLIGIBLE = 5e-4
"""Of a rating: a circulating current that is not worth a lower one."""


class Merged(NamedTuple):
    port: TwoPort
    start_kva: complex = 0j
    """What a current that circulates between the branches draws at that end's nominal voltage."""
    end_kva: complex = 0j


def merged(link: Edge, bus_of: list[int], remarks: Remarks) -> Merged:
    """From the link's start to its end."""
    ports = []
    shifts_rad = []
    for branch in link.branches:
        assert branch.port
        is_along = bus_of[branch.start] == link.start
        ports.append(branch.port if is_along else branch.port.turned())
        shifts_rad.append(branch.shift_rad if is_along else -branch.shift_rad)
    first = ports[0]
    if len(ports) == 1:
        return Merged(first if first.parallel <= MOST_ALIKE else first.as_one())
    if link.closed and any(abs(math.remainder(each - shifts_rad[0], math.tau)) > 1e-9 for each in shifts_rad):
        raise _refusal(
            link.branches, "have unequal phase shifts, which drive a flow that one line cannot show"
        )
    count = sum(port.parallel for port in ports)
    if count <= MOST_ALIKE and all(_are_alike(first, port) for port in ports):
        remarks.note("parallel branches that are alike are one line", _labels(link))
        return Merged(replace(first, parallel=count))
    return _unlike([port.as_one() for port in ports], link, remarks)


def _labels(link: Edge) -> str:
    return " + ".join(branch.element.label for branch in link.branches)


def _are_alike(one: TwoPort, other: TwoPort) -> bool:
    keys = ("series_pu", "shunt_pu", "ratio", "rated_kva", "start_rated_pu", "end_rated_pu")
    return all(cmath.isclose(getattr(one, key) or 0, getattr(other, key) or 0) for key in keys)


def _unlike(ports: list[TwoPort], link: Edge, remarks: Remarks) -> Merged:
    """The admittance matrices add. What one ratio and one pi section cannot hold is left at the ends."""
    through_pu = sum(1 / port.series_pu for port in ports)
    across_pu = sum(1 / (port.series_pu * port.ratio) for port in ports)
    if not (through_pu and across_pu):
        raise _refusal(link.branches, "have reactances that cancel")
    ratio = abs(through_pu / across_pu)
    series_pu = 1 / (across_pu * ratio)
    shunt_pu = sum(port.shunt_pu for port in ports)
    own_pu = 1 / series_pu + shunt_pu / 2
    at_start_pu = sum((1 / port.series_pu + port.shunt_pu / 2) / port.ratio**2 for port in ports)
    limits_pu = []
    is_derated = False
    for each in ports:
        share = 1 / (each.series_pu * through_pu)
        # Beside its share, a branch carries a current that unequal ratios and unequal charging drive.
        by_ratio_pu = abs((1 / each.ratio - across_pu / through_pu) / each.series_pu)
        circulating_pu = HIGHEST_PU * (by_ratio_pu + abs(each.shunt_pu - share * shunt_pu) / 2)
        if each.allowed_pu:
            matters = circulating_pu > NEGLIGIBLE * each.allowed_pu
            limits_pu.append((each.allowed_pu - (circulating_pu if matters else 0.0)) / abs(share))
            is_derated |= matters
    rated_kva = min(limits_pu, default=None)
    if rated_kva is not None and rated_kva <= 0:
        raise _refusal(link.branches, "are overloaded by the current that circulates between them")
    if is_derated:
        remarks.caveat(
            "a current circulates between parallel branches, so their one line is rated for what that "
            "leaves; its loading is not the fullest branch's, but reaches 1 no later",
            _labels(link),
        )
    else:
        remarks.note("parallel branches that differ are one line, full when the first is full", _labels(link))
    port = TwoPort(
        series_pu=series_pu, shunt_pu=shunt_pu, ratio=ratio, rated_kva=rated_kva, start_rated_pu=ratio
    )
    if all(math.isclose(each.ratio, ratio) for each in ports):
        return Merged(port)
    return Merged(
        port,
        start_kva=(at_start_pu - own_pu / ratio**2).conjugate(),
        end_kva=(through_pu - 1 / series_pu).conjugate(),
    )


def _refusal(branches: list[SourceBranch], cause: str) -> GridError:
    names = " and ".join(str(branch.element) for branch in branches)
    return GridError(
        f"{names} are in parallel, and {cause}; mend the file, or add --open '{branches[-1].element.label}'"
    )
