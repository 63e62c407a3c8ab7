"""A site at many time steps. Every array has a row a step, and a column a bus, line or device.

An array by phase or by conductor has a last axis for those, which is empty on a balanced site.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.conductors import Phasors
from evengrid_grid.network import Network
from evengrid_grid.phases import CONDUCTORS, PHASES
from evengrid_plant.engines.engine import Measurement


@dataclass(kw_only=True)
class _ByStep:
    """Arrays that are indexed together, by step."""

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        return cls(**{name: np.concatenate([vars(each)[name] for each in parts]) for name in vars(parts[0])})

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
    phase_load_kva: Phasors
    """The same loads by phase."""
    phase_shares: Vector
    """The share of each device's power on each phase."""
    on_mains: Flags
    """Whether each bus is joined to the mains."""
    closed: Flags
    online: Flags
    min_kw: Vector
    max_kw: Vector
    wish_kw: Vector
    wish_kvar: Vector
    held_pu: Vector
    """The voltage that each mains connection holds its bus at."""
    soc: Vector
    """Each battery's state of charge where an island's law heeds it, near empty or full; else a half."""
    taps: Indices
    """The position of each tap changer."""


@dataclass(kw_only=True)
class StepSetPoints(_ByStep):
    """The set-points of a controller. NaN leaves a device to its wish."""

    p_kw: Vector
    q_kvar: Vector

    @classmethod
    def nothing(cls, steps: TimeSteps) -> "StepSetPoints":
        return cls(p_kw=np.full(steps.wish_kw.shape, np.nan), q_kvar=np.full(steps.wish_kw.shape, np.nan))


@dataclass(kw_only=True)
class StepResults(_ByStep):
    """The steady state at each step: the devices' powers, the lines' loadings and the buses' voltages."""

    p_kw: Vector
    q_kvar: Vector
    loading: Vector
    voltage_pu: Vector
    """Each bus's voltage, or 0 where it is dark. Of three, the nearest to an end of its band."""
    conductor_loading: Vector
    """Each line's loading for each of `CONDUCTORS`."""
    phase_voltage_pu: Vector
    # One value a step.
    unbalance_factor: Vector
    """The highest voltage unbalance factor of any bus."""
    losses_kw: Vector
    offset_hz: Vector
    """The frequency that is furthest from nominal, less the nominal."""
    is_unsettled: Flags
    """Whether the controller found no steady state, so that the devices are where it left them."""

    @classmethod
    def blank(cls, network: Network, count: int) -> "StepResults":
        """Results that are yet to be filled in, so that every step is unsettled."""

        def zeros(*parts: Any) -> Vector:
            return np.zeros((count, *map(len, parts)))

        return cls(
            conductor_loading=zeros(network.lines, CONDUCTORS * network.is_unbalanced),
            phase_voltage_pu=zeros(network.buses, PHASES * network.is_unbalanced),
            unbalance_factor=zeros(),
            p_kw=zeros(network.devices),
            q_kvar=zeros(network.devices),
            loading=zeros(network.lines),
            voltage_pu=zeros(network.buses),
            losses_kw=zeros(),
            offset_hz=zeros(),
            is_unsettled=np.ones(count, dtype=bool),
        )

    def take_measured(self, rows: int | slice, measured: Measurement) -> None:
        """Fill in the loadings and voltages of one step, or of many."""
        self.loading[rows] = measured.loading
        self.voltage_pu[rows] = measured.voltage_pu
        if phases := measured.phases:
            assert phases.unbalance_factor is not None
            self.conductor_loading[rows] = phases.loadings
            self.phase_voltage_pu[rows] = phases.voltage_pu
            self.unbalance_factor[rows] = phases.unbalance_factor.max(axis=-1)

    @property
    def every_voltage_pu(self) -> Vector:
        """The voltages with a last axis by phase, which on a balanced site has one entry."""
        return self.phase_voltage_pu if self.phase_voltage_pu.shape[-1] else self.voltage_pu[..., None]


@dataclass(kw_only=True)
class Window:
    """Some steps that follow each other, before any energy is carried through them."""

    starts_s: Vector
    hours: Vector
    """The length of each step, as a column."""
    inputs: TimeSteps
    """What the scenario gives. A battery without a schedule wishes NaN, and a load wishes its demand."""
    set_level: Vector
    """The `soc` or the `deferred_kwh` that an event gives each device at each step, or NaN. An offline
    load has no backlog."""
    catch_up_kw: Vector
    """What each flexible load draws while it catches up, and 0 for other devices."""
    least_kw: Vector
    """The least that each load that can pause draws while it is on."""
    stay: Indices
    """The car at each charger, as `Cars.stay`. The arrays below are of that car, and 0 without one."""
    wanted_kwh: Vector
    to_come_kwh: Vector
    leaves_in_h: Vector

    def only(self, rows: slice) -> "Window":
        return Window(**{name: values[rows] for name, values in vars(self).items()})
