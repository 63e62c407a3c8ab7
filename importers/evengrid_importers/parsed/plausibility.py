"""Plausibility checks for figures that may be off by a thousand, where units are typed by hand."""

from collections.abc import Collection
from statistics import median

from evengrid_grid.notes import Caveat, in_kw
from evengrid_grid.schema.parts import HIGHEST_KV
from evengrid_grid.schema.site_checks import COULD_BE_VOLTS, LEAST_KVA_PER_KV
from evengrid_importers.parsed.network import SourceNetwork
from evengrid_importers.parsed.two_port import kva_of

LEAST_SHARE = 0.005
"""The least plausible load as a share of a typical rating. MW read as kW come out below it."""
MOST_SHARE = 50.0
LEAST_KW = 0.5
LEAST_MEDIUM_VOLTAGE_A = 1.0
MOST_A = 20_000.0
_PHASE_KV = (0.22, 0.23, 0.24)


def check_magnitudes(network: SourceNetwork, *, remedy: str) -> None:
    """Add a caveat if the powers or voltages are implausible. `remedy` says how to state a unit."""
    load_kw = _load_kw(network)
    problem = _implausibility(
        network, load_kw or _generation_kw(network), name="load" if load_kw else "generation"
    )
    if problem:
        network.notes.insert(0, Caveat(f"{problem} {remedy}"))
    for voltage_kv in {node.voltage_kv for node in network.nodes}.intersection(_PHASE_KV):
        cause = f"{voltage_kv:g} kV counts as line to line on three phases"
        network.notes.insert(0, Caveat(f"{cause}; a 230/400 V grid is 0.4 kV"))


def in_volts(network: SourceNetwork, voltages_kv: Collection[float]) -> str | None:
    """Why these kilovolts must be volts, or None. 400 may be 400 kV, so the grid's power decides."""
    power_kw = _load_kw(network) + _generation_kw(network)
    lowest_kv = min(voltages_kv)
    if max(voltages_kv) > HIGHEST_KV or (
        lowest_kv >= COULD_BE_VOLTS and power_kw < LEAST_KVA_PER_KV * lowest_kv
    ):
        return f"{max(voltages_kv):g} kV for a grid of {in_kw(power_kw)} is plainly in volts"
    return None


def _load_kw(network: SourceNetwork) -> float:
    return sum(abs(node.load_kw) for node in network.nodes)


def _generation_kw(network: SourceNetwork) -> float:
    own = (unit for unit in network.units if unit.kind != "external")
    return sum(max(abs(unit.p_kw or 0.0), unit.max_kw or 0.0) for unit in own)


def _implausibility(network: SourceNetwork, power_kw: float, *, name: str) -> str | None:
    if not power_kw:
        return None
    total = f"the whole {name} is {in_kw(power_kw) if power_kw >= 0.01 else f'{power_kw:.3g} kW'}"
    too_small = "are the powers in MW, not kW"
    too_large = "are the powers in a smaller unit"
    ratings_kva = [
        kva for each in network.branches if (kva := each.port.rated_kva if each.port else each.capacity_kw)
    ]
    if ratings_kva and power_kw < LEAST_SHARE * median(ratings_kva):
        rated = f"{total}, on lines rated for {in_kw(median(ratings_kva))}"
        return f"{rated}: {too_small}, or the ratings in a smaller unit?"
    if ratings_kva and power_kw > MOST_SHARE * max(ratings_kva):
        return (
            f"{total}, on lines rated for {in_kw(max(ratings_kva))} at most: {too_large}, "
            "or the ratings in MVA or kA?"
        )
    if power_kw < LEAST_KW:
        return f"{total}: {too_small}?"
    levels_kv = [node.voltage_kv for node in network.nodes if node.voltage_kv]
    if (
        levels_kv
        and min(levels_kv) > 1
        and power_kw < kva_of(current_a=LEAST_MEDIUM_VOLTAGE_A, voltage_kv=min(levels_kv))
    ):
        return f"{total}, at {min(levels_kv):g} kV: {too_small}, or the voltage in V?"
    if levels_kv and power_kw > kva_of(current_a=MOST_A, voltage_kv=max(levels_kv)):
        return f"{total}, at {max(levels_kv):g} kV: {too_large}?"
    return None
