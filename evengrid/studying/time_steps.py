"""Many moments of a site at once. Every array has a row for each, and then goes by bus, line or device."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.schema.site import Site


@dataclass(kw_only=True)
class _ByStep:
    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Indices | Flags | slice) -> Self:
        return type(self)(**{name: values[rows] for name, values in vars(self).items()})

    def __setitem__(self, rows: Indices | Flags | slice, other: Self) -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)


@dataclass(kw_only=True)
class TimeSteps(_ByStep):
    """All that decides a steady state but the controller. Devices' powers are positive into the grid."""

    load_kw: Vector
    load_kvar: Vector
    on_mains: Flags
    """By bus."""
    closed: Flags
    online: Flags
    min_kw: Vector
    max_kw: Vector
    wish_kw: Vector
    wish_kvar: Vector
    held_pu: Vector
    """By device: the voltage that the mains holds."""
    soc: Vector
    """Only where an island's law heeds it, which is near empty or full. Else it is a half."""


@dataclass(kw_only=True)
class StepSetPoints(_ByStep):
    """The set-points of a controller. NaN leaves a device to its wish."""

    p_kw: Vector
    q_kvar: Vector

    @classmethod
    def nothing(cls, moments: TimeSteps) -> "StepSetPoints":
        return cls(p_kw=np.full(moments.wish_kw.shape, np.nan), q_kvar=np.full(moments.wish_kw.shape, np.nan))


@dataclass(kw_only=True)
class StepResults(_ByStep):
    """The steady states."""

    p_kw: Vector
    q_kvar: Vector
    loading: Vector
    voltage_pu: Vector
    """0 where it is dark."""
    # By moment alone.
    losses_kw: Vector
    offset_hz: Vector
    """Of the island that is furthest from the nominal frequency."""
    is_unsettled: Flags
    """The controller found no steady state, so the devices are where it left them."""

    @classmethod
    def blank(cls, site: Site, count: int) -> "StepResults":
        def zeros(*parts: Any) -> Vector:
            return np.zeros((count, *map(len, parts)))

        return cls(
            p_kw=zeros(site.devices),
            q_kvar=zeros(site.devices),
            loading=zeros(site.lines),
            voltage_pu=zeros(site.buses),
            losses_kw=zeros(),
            offset_hz=zeros(),
            is_unsettled=np.zeros(count, dtype=bool),
        )


@dataclass(kw_only=True)
class Window:
    """Some steps that follow each other, before any energy is carried through them."""

    starts_s: Vector
    hours: Vector
    """Of each step, as a column."""
    moments: TimeSteps
    """A battery without a schedule has NaN for its wish, and a flexible load wishes its demand."""
    set_soc: Vector
    """By device: the charge that an event gives it, or NaN."""
    top_kw: Vector
    """By device: what a flexible load draws while it catches up."""

    def only(self, rows: Flags) -> "Window":
        return Window(**{name: values[rows] for name, values in vars(self).items()})
