"""An unbalanced site's flows by phase, and each conductor's loading. The plant and the monitor both use it.

Arrays go by line or bus and then by phase. They may have an axis of time steps before those.
"""

from typing import Self

import numpy as np
from msgspec import UNSET, Struct
from numpy.typing import NDArray

from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.limits import band_margin_pu
from evengrid_grid.network import Network
from evengrid_grid.numeric import Num, Span
from evengrid_grid.phases import unbalance_kva
from evengrid_grid.state import PhaseState

Phasors = NDArray[np.complex128]


class PhaseEnds(Struct, frozen=True, kw_only=True):
    """One end of every line, by phase."""

    power_kva: Phasors
    """P + jQ, positive into the line."""
    current_a: Vector
    neutral_a: Vector

    def __getitem__(self, steps: Flags | Indices) -> Self:
        return type(self)(
            power_kva=self.power_kva[steps], current_a=self.current_a[steps], neutral_a=self.neutral_a[steps]
        )


class PhaseFlows(Struct, frozen=True, kw_only=True):
    """What a three-phase power flow finds."""

    from_end: PhaseEnds
    to_end: PhaseEnds
    voltage_pu: Vector
    loadings: Vector
    """Each line's loading for each of `CONDUCTORS`."""
    unbalance_factor: Vector | None = None
    """Each bus's negative-sequence voltage over its positive-sequence one, if the angles are known."""

    def __getitem__(self, steps: Flags | Indices) -> Self:
        return type(self)(
            from_end=self.from_end[steps],
            to_end=self.to_end[steps],
            voltage_pu=self.voltage_pu[steps],
            loadings=self.loadings[steps],
            unbalance_factor=None if self.unbalance_factor is None else self.unbalance_factor[steps],
        )


class ConductorLimits:
    """The ratings of a network's phases and neutrals, its limits on unbalance, and its voltage bands."""

    def __init__(self, network: Network) -> None:
        circuits = network.circuits
        self._from_rated_a = np.array([each.from_rated_a for each in circuits]).reshape(-1, 1)
        self._to_rated_a = np.array([each.to_rated_a for each in circuits]).reshape(-1, 1)
        self._neutral_rated_a = np.array([each.neutral_rated_a for each in circuits])
        self._most_unbalance_kva = np.array([each.max_unbalance_kva or np.inf for each in circuits])
        # A transformer's neutral and unbalance count at its low end alone.
        self._from_counts = np.array([not (each.vector_group and each.from_is_high) for each in circuits])
        self._to_counts = np.array([not each.vector_group or each.from_is_high for each in circuits])
        self._band_pu = Span(*np.array(network.bands_pu).T[..., None])

    def loadings(self, from_end: PhaseEnds, to_end: PhaseEnds) -> Vector:
        """Each line's loading for each of `CONDUCTORS`, at its worse end."""
        phases = np.maximum(from_end.current_a / self._from_rated_a, to_end.current_a / self._to_rated_a)
        neutral = self._counted(from_end.neutral_a, to_end.neutral_a) / self._neutral_rated_a
        ends_kva = [unbalance_kva(*np.moveaxis(end.power_kva, -1, 0)) for end in (from_end, to_end)]
        unbalance = self._counted(*ends_kva) / self._most_unbalance_kva
        return np.concatenate([phases, neutral[..., None], unbalance[..., None]], axis=-1)

    def critical_pu(self, voltage_pu: Vector) -> Vector:
        """Each bus's voltage on the phase that is nearest to an end of its band, or furthest beyond one."""
        phase = band_margin_pu(voltage_pu, self._band_pu).argmin(axis=-1, keepdims=True)
        return np.take_along_axis(voltage_pu, phase, axis=-1)[..., 0]

    def phase_state(self, flows: PhaseFlows, loads_kva: Phasors) -> PhaseState:
        """One instant's flows and each bus's loads by phase, as the channels of a `State`."""
        factor = flows.unbalance_factor
        return PhaseState(
            voltages_pu=_rows(flows.voltage_pu),
            loads_kw=_rows(loads_kva.real),
            loads_kvar=_rows(loads_kva.imag),
            flows_kw=_rows(flows.from_end.power_kva.real),
            flows_kvar=_rows(flows.from_end.power_kva.imag),
            currents_a=_rows(flows.from_end.current_a),
            neutral_a=self._counted(flows.from_end.neutral_a, flows.to_end.neutral_a).tolist(),
            loadings=_rows(flows.loadings),
            unbalance_factors=UNSET if factor is None else factor.tolist(),
        )

    def _counted(self, at_from: Vector, at_to: Vector) -> Vector:
        worse: Vector = np.maximum(at_from * self._from_counts, at_to * self._to_counts)
        return worse


def _rows(values: Vector) -> list[Num]:
    return list(map(tuple, (values + 0.0).tolist()))
