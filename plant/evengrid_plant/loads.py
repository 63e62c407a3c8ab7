"""The buses' fixed loads as they stand now: the balanced ones, and those from one phase to the neutral."""

import numpy as np

from evengrid_grid.arrays import Vector
from evengrid_grid.conductors import Phasors
from evengrid_grid.fields import KVAR_OF_LOAD, Quantity
from evengrid_grid.network import Network

_ROW: dict[Quantity, int] = {key: row for row, pair in enumerate(KVAR_OF_LOAD.items()) for key in pair}


class BusLoads:
    """Each load keeps its power factor as its active power changes."""

    def __init__(self, network: Network) -> None:
        self._is_unbalanced = network.is_unbalanced
        keys = list(KVAR_OF_LOAD) if network.is_unbalanced else list(KVAR_OF_LOAD)[:1]

        def stated(key: Quantity) -> list[float]:
            return [getattr(bus, key, None) or 0.0 for bus in network.buses]

        self.kw: Vector = np.array([stated(key) for key in keys])
        """A row of the balanced loads by bus, and on an unbalanced site a further row for each phase."""
        self.kvar: Vector = np.array([stated(KVAR_OF_LOAD[key]) for key in keys])
        self._first_kva = self.kw + 1j * self.kvar
        self._kvar_per_kw = self._power_factors()

    @property
    def whole_kw(self) -> Vector:
        """Each bus's load on all phases together."""
        whole_kw: Vector = self.kw.sum(axis=0) if self._is_unbalanced else self.kw[0]
        return whole_kw

    @property
    def whole_kvar(self) -> Vector:
        whole_kvar: Vector = self.kvar.sum(axis=0) if self._is_unbalanced else self.kvar[0]
        return whole_kvar

    @property
    def phase_kva(self) -> Phasors:
        """An unbalanced site's loads by bus and phase, with a third of the balanced load on each."""
        loads_kva = self.kw + 1j * self.kvar
        by_phase: Phasors = (loads_kva[0] / 3 + loads_kva[1:]).T
        return by_phase

    def value(self, bus: int, quantity: Quantity) -> float:
        return (self.kw if quantity in KVAR_OF_LOAD else self.kvar).item(_ROW[quantity], bus)

    def set_value(self, bus: int, quantity: Quantity, value: float) -> bool:
        """Change a load. Returns whether the bus must be read anew."""
        place = (_ROW[quantity], bus)
        load_kw = self.kw.item(place)
        if quantity not in KVAR_OF_LOAD:
            self._kvar_per_kw[place] = value / load_kw if load_kw else np.nan
            self.kvar[place] = value
            return True
        if load_kw == value:
            return False
        self.kw[place] = value
        if (kvar_per_kw := self._kvar_per_kw.item(place)) == kvar_per_kw:
            self.kvar[place] = value * kvar_per_kw
        return True

    def restore(self) -> list[int]:
        """Go back to the file's loads. Returns the buses whose load changes."""
        changed: list[int] = np.flatnonzero(
            (self.kw + 1j * self.kvar != self._first_kva).any(axis=0)
        ).tolist()
        self.kw[:] = self._first_kva.real
        self.kvar[:] = self._first_kva.imag
        self._kvar_per_kw = self._power_factors()
        return changed

    def _power_factors(self) -> Vector:
        """Each load's kvar for a kW, or NaN where it has no active power, so that its kvar stay."""
        ratios: Vector = self.kvar / np.where(self.kw == 0, np.nan, self.kw)
        return ratios
