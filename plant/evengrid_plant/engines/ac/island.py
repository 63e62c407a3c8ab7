"""One live island, and the devices that hold it."""

import numpy as np

from evengrid_grid.arrays import Indices
from evengrid_plant.engines.ac.sharing import DroopShares, share
from evengrid_plant.engines.engine import Former, Injections


class Island:
    """The mains holds its voltage, or else its largest forming device: the leader."""

    def __init__(
        self, buses: Indices, formers: list[Former], injections: Injections, offset_hz: float
    ) -> None:
        self.buses = buses
        self.leader = max(formers, key=lambda each: (each.is_mains, each.rated_kva))
        self.formers = [] if self.leader.is_mains else formers
        """Those that share the load. On the mains, none does."""
        self.offset_hz = 0.0 if self.leader.is_mains else offset_hz
        self.losses_kva = 0j
        """With the shunts, as far as the power flows so far have found them."""
        injected_kva = complex(np.sum(injections.p_kw[buses]), np.sum(injections.q_kvar[buses]))
        self._lossless_kva = sum(setpoint_kva(each) for each in self.formers) - injected_kva

    @property
    def size_kva(self) -> float:
        return sum(each.rated_kva for each in self.formers)

    def shares(self, step_s: float) -> DroopShares:
        demand_kva = self._lossless_kva + self.losses_kva
        return share(self.formers, demand_kva, offset_hz=self.offset_hz, step_s=step_s)

    def unmet_kva(self, shares: DroopShares) -> complex:
        return self._lossless_kva + self.losses_kva - sum(shares.powers_kva)


def setpoint_kva(former: Former) -> complex:
    return complex(former.setpoint_kw, former.setpoint_kvar)
