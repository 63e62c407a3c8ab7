"""A site's devices as arrays, and what they deliver at rest. `evengrid_plant.devices` has the same rules."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from evengrid.solving.own_parts import own_device
from evengrid.studying.moments import Asked, Moments
from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.schema.site import Site


class Powers(NamedTuple):
    p_kw: Vector
    q_kvar: Vector


class Fleet:
    def __init__(self, site: Site) -> None:
        index = {bus.id: i for i, bus in enumerate(site.buses)}
        nameplates = [own_device(part) for part in site.devices]
        self.buses: Indices = np.array([index[part.bus] for part in site.devices], dtype=np.intp)
        self.can_form: Flags = np.array([each.can_form for each in nameplates])
        self.cost_per_kwh: Vector = np.array([each.cost_per_kwh for each in nameplates])
        self.rated_kva: Vector = np.array([each.rated_kva for each in nameplates])
        """0 for a load and the mains."""
        self.min_kvar: Vector = np.array([each.min_kvar for each in nameplates])
        self.max_kvar: Vector = np.array([each.max_kvar for each in nameplates])
        self.has_kvar_range: Flags = self.min_kvar < self.max_kvar
        self.kvar_per_kw: Vector = np.array([each.kvar_per_kw for each in nameplates])
        self._kinds = np.array([part.kind for part in site.devices])
        count = len(site.devices)
        self._at_buses = csr_array((np.ones(count), (self.buses, np.arange(count))), (len(index), count))

    def are(self, kind: str) -> Flags:
        found: Flags = self._kinds == kind
        return found

    def by_bus(self, by_device: Vector) -> Vector:
        return np.ascontiguousarray((self._at_buses @ by_device.T).T)

    def holding(self, moments: Moments) -> Flags:
        """Those that go by what their island needs, whatever they are asked."""
        return self.are("grid") | (self.can_form & ~moments.on_mains[:, self.buses])

    def delivered(self, moments: Moments, asked: Asked) -> Powers:
        """Of devices that follow the grid. Where both powers do not fit, the reactive goes first."""
        p_kw = np.where(np.isnan(asked.p_kw), moments.wish_kw, asked.p_kw).clip(
            moments.min_kw, moments.max_kw
        )
        is_asked = self.has_kvar_range & ~np.isnan(asked.q_kvar)
        q_kvar = np.where(is_asked, asked.q_kvar, moments.wish_kvar)
        q_kvar = np.where(self.has_kvar_range, q_kvar.clip(self.min_kvar, self.max_kvar), q_kvar)
        q_kvar = self._beside(q_kvar, other=np.clip(0.0, moments.min_kw, moments.max_kw))
        p_kw = np.where(self.are("load"), p_kw, self._beside(p_kw, other=q_kvar))
        return Powers(p_kw=p_kw * moments.online, q_kvar=(q_kvar + self.kvar_per_kw * p_kw) * moments.online)

    def _beside(self, power: Vector, *, other: Vector) -> Vector:
        room = np.sqrt(np.maximum(self.rated_kva**2 - other**2, 0.0))
        return power.clip(-room, room)
