"""A site's devices as arrays, and the energy that they carry from step to step.

Ranges, capabilities and energy steps are those of each kind in `evengrid_grid.devices`, as in the plant.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from evengrid.studying.time_steps import StepSetPoints, TimeSteps, Window
from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.kind import DevicePart, PowerRange
from evengrid_grid.network import Network
from evengrid_grid.newton.problem import CHARGE_KEPT, TAPER_OVER
from evengrid_grid.state import Role

ROUNDING_H = 1e-9
"""The energy that a device would give or take in this time counts as none."""


class DeviceGroup(NamedTuple):
    """Devices of one kind, whose rules are worked out in one call."""

    indices: Indices
    part: Any
    """An entry of that kind in which each number is an array by device, with NaN for one that is left out."""


def _grouped(parts: Sequence[DevicePart]) -> list[DeviceGroup]:
    """Group the devices whose kind's own keys differ in numbers and flags only."""
    common = {*DevicePart.model_fields, "ocpp"}
    numbers: list[dict[str, Any]] = []
    members: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for i, part in enumerate(parts):
        own = {key: value for key, value in vars(part).items() if key not in common}
        numbers.append({key: value for key, value in own.items() if isinstance(value, float | int | None)})
        numbers[i].pop("can_pause", None)  # it decides which balance takes the group
        members[part.kind, *[f"{key}={own[key]}" for key in own if key not in numbers[i]]].append(i)
    groups = []
    for indices in members.values():
        columns = {key: [numbers[i][key] for i in indices] for key in numbers[indices[0]]}
        arrays = {key: np.array(each, dtype=float if None in each else None) for key, each in columns.items()}
        groups.append(DeviceGroup(np.array(indices), part=parts[indices[0]].model_copy(update=arrays)))
    return groups


class DeviceArrays:
    """The nameplates of a network's devices, as arrays in the order of the file."""

    def __init__(self, network: Network) -> None:
        nameplates = [part.nameplate() for part in network.devices]
        self.groups = _grouped(network.devices)
        self.buses: Indices = np.array(network.device_buses, dtype=np.intp)
        self.can_form: Flags = np.array([each.can_form for each in nameplates])
        self.cost_per_kwh: Vector = np.array([each.cost_per_kwh for each in nameplates])
        self.rated_kva: Vector = np.array([each.rated_kva for each in nameplates])
        self.min_kvar: Vector = np.array([each.min_kvar for each in nameplates])
        self.max_kvar: Vector = np.array([each.max_kvar for each in nameplates])
        self.has_kvar_range: Flags = self.min_kvar < self.max_kvar
        self.kvar_per_kw: Vector = np.array([each.kvar_per_kw for each in nameplates])
        shares = np.reshape(network.device_shares, (-1, 3))
        self.phase_shares: Vector = shares if network.is_unbalanced else shares[:, :0]
        parts = network.devices
        self.is_charger: Flags = np.array([isinstance(each, Charger) for each in parts])
        self.pauses: Flags = np.array([each.pauses for each in nameplates])
        self.loses_backlog: Flags = np.array([not each.catches_up for each in nameplates])
        self._roles = np.array([part.role for part in network.devices])
        count = len(nameplates)
        shape = (len(network.buses), count)
        self._at_buses = csr_array((np.ones(count), (self.buses, np.arange(count))), shape)

    def have_role(self, role: Role) -> Flags:
        found: Flags = self._roles == role
        return found

    def by_bus(self, by_device: Vector) -> Vector:
        """Add up the columns of the devices at each bus."""
        return np.ascontiguousarray((self._at_buses @ by_device.T).T)

    def holding(self, steps: TimeSteps) -> Flags:
        """Whether each device holds an island, and so delivers what that needs whatever it is asked."""
        return self.have_role("grid") | (self.can_form & ~steps.on_mains[:, self.buses])

    def delivered(self, steps: TimeSteps, asked: StepSetPoints) -> tuple[Vector, Vector]:
        """The active and the reactive power at which devices that follow the grid settle."""
        p_kw = np.where(np.isnan(asked.p_kw), steps.wish_kw, asked.p_kw).clip(steps.min_kw, steps.max_kw)
        is_asked = self.has_kvar_range & ~np.isnan(asked.q_kvar)
        q_kvar = np.where(is_asked, asked.q_kvar, steps.wish_kvar)
        q_kvar = np.where(self.has_kvar_range, q_kvar.clip(self.min_kvar, self.max_kvar), q_kvar)
        for own, part in self.groups:
            p_kw[:, own], q_kvar[:, own] = part.feasible_power(
                p_kw[:, own], q_kvar[:, own], min_kw=steps.min_kw[:, own], max_kw=steps.max_kw[:, own]
            )
        return p_kw * steps.online, (q_kvar + 0.0) * steps.online

    def energy_balances(self, *, tell_charge: bool) -> list["EnergyBalance"]:
        """A balance, as at the study's start, for each group of devices that stores or defers energy, but
        does not pause.

        With `tell_charge`, the steps get every battery's charge, and not only one that `newton` heeds.
        """
        batteries = [
            BatteryBalance(each, self.buses, tell_charge=tell_charge)
            for each in self.groups
            if each.part.role == "battery"
        ]
        loads = [
            each for each in self.groups if each.part.role == "load" and not self.pauses[each.indices[0]]
        ]
        return [*batteries, *map(DeferralBalance, loads)]


class EnergyBalance(ABC):
    """The energy of a group of devices. Each offers only a power that it can keep up for a whole step."""

    def __init__(self, group: DeviceGroup, first_kwh: Vector) -> None:
        self.indices = group.indices
        self._part = group.part
        self.levels_kwh = first_kwh[None]
        """Each device's energy before each step of the window, and after the last."""

    def begin(self, window: Window, limits_kw: Vector) -> None:
        """Go on to the next window."""
        inputs = window.inputs
        self._hours = window.hours
        self._set_kwh = window.set_level[:, self.indices]
        self._limits_kw = limits_kw[self.indices]
        self._given = PowerRange(*(getattr(inputs, name)[:, self.indices] for name in PowerRange._fields))
        self.levels_kwh = np.tile(self.levels_kwh[-1], (len(inputs) + 1, 1))

    def _level_before(self, level_kwh: Vector, rows: slice) -> Vector:
        """The energy at the start of these steps, once their events have happened."""
        return np.where(np.isnan(self._set_kwh[rows]), level_kwh, self._set_kwh[rows])

    @abstractmethod
    def _power_range(self, level_kwh: Vector, rows: slice) -> PowerRange:
        """The range and the wish in these steps, if each begins with this energy."""

    @abstractmethod
    def _level_after(self, level_kwh: Vector, rows: slice, p_kw: Vector) -> Vector:
        """The energy at the end of each of these steps, at this power."""

    def carry(self, steps: TimeSteps, *, first: int, held_kw: Vector, is_working: Flags) -> None:
        """Write the ranges into `steps` from step `first` on. A NaN in `held_kw` stands for the wish."""
        held_kw = held_kw[:, self.indices]
        is_working = is_working[:, self.indices]
        ahead = 1
        while first < len(steps):
            # Most of the time no level moves, and then many steps are taken in one.
            rows = slice(first, first + ahead)
            level_kwh = self._level_before(self.levels_kwh[first], rows)
            ranges = self._power_range(level_kwh, rows)
            free_kw = ranges.wish_kw.clip(-self._limits_kw, self._limits_kw)
            p_kw = np.where(np.isnan(held_kw[rows]), free_kw, held_kw[rows])
            after_kwh = self._level_after(level_kwh, rows, p_kw.clip(ranges.min_kw, ranges.max_kw))
            after_kwh = np.where(is_working[rows], after_kwh, level_kwh)
            moves = (after_kwh != self.levels_kwh[first]).any(axis=1)
            count = int(moves.argmax()) + 1 if moves.any() else len(moves)
            for name, values in ranges._asdict().items():
                getattr(steps, name)[first : first + count, self.indices] = values[:count]
            self.levels_kwh[first + 1 : first + count + 1] = after_kwh[:count]
            ahead = 1 if moves[0] else 4 * count
            first += count


class BatteryBalance(EnergyBalance):
    """The charge of batteries."""

    def __init__(self, group: DeviceGroup, device_buses: Indices, *, tell_charge: bool) -> None:
        self._tells_charge = tell_charge
        self._capacity_kwh: Vector = group.part.capacity_kwh
        self._home_kwh: Vector = self._capacity_kwh * group.part.soc
        self._rounding_kwh = ROUNDING_H * self._capacity_kwh
        self._buses = device_buses[group.indices]
        super().__init__(group, self._home_kwh)

    def begin(self, window: Window, limits_kw: Vector) -> None:
        super().begin(window, limits_kw)
        self._on_mains = window.inputs.on_mains[:, self._buses]
        self._set_kwh = self._set_kwh * self._capacity_kwh
        self._drift_kw = self._on_mains * self._part.drift_kw

    def carry(self, steps: TimeSteps, *, first: int, held_kw: Vector, is_working: Flags) -> None:
        super().carry(steps, first=first, held_kw=held_kw, is_working=is_working)
        soc = self._level_before(self.levels_kwh[:-1], slice(None)) / self._capacity_kwh
        is_heeded = ~self._on_mains & (np.minimum(soc, 1 - soc) < CHARGE_KEPT + TAPER_OVER)
        steps.soc[:, self.indices] = np.where(is_heeded | self._tells_charge, soc, 0.5)

    def _power_range(self, level_kwh: Vector, rows: slice) -> PowerRange:
        given = self._given
        min_kw = np.maximum(given.min_kw[rows], self._power_to(self._capacity_kwh, level_kwh, rows))
        max_kw = np.minimum(given.max_kw[rows], self._power_to(0.0, level_kwh, rows))
        most_kw = self._drift_kw[rows]
        drift_kw = self._power_to(self._home_kwh, level_kwh, rows).clip(-most_kw, most_kw)
        wish_kw = np.where(np.isnan(given.wish_kw[rows]), drift_kw, given.wish_kw[rows])
        return PowerRange(min_kw=min_kw, max_kw=max_kw, wish_kw=wish_kw.clip(min_kw, max_kw))

    def _power_to(self, goal_kwh: Vector | float, level_kwh: Vector, rows: slice) -> Vector:
        """The power that takes each battery to this charge in one step."""
        over_kwh = level_kwh - goal_kwh
        over_kwh[np.abs(over_kwh) < self._rounding_kwh] = 0.0
        power_kw: Vector = self._part.delivered_kwh(over_kwh) / self._hours[rows]
        return power_kw

    def _level_after(self, level_kwh: Vector, rows: slice, p_kw: Vector) -> Vector:
        after_kwh: Vector = level_kwh + self._part.energy_rate_kw(p_kw) * self._hours[rows]
        return after_kwh.clip(0.0, self._capacity_kwh)


class DeferralBalance(EnergyBalance):
    """The energy that flexible loads have yet to make up. What one misses while off or dark is lost."""

    def __init__(self, group: DeviceGroup) -> None:
        super().__init__(group, np.zeros(len(group.indices)))

    def begin(self, window: Window, limits_kw: Vector) -> None:
        super().begin(window, limits_kw)
        self._catch_up_kw = window.catch_up_kw[:, self.indices]

    def _power_range(self, level_kwh: Vector, rows: slice) -> PowerRange:
        given = self._given
        wish_kw = np.maximum(given.wish_kw[rows] - level_kwh / self._hours[rows], -self._catch_up_kw[rows])
        return PowerRange(min_kw=wish_kw, max_kw=given.max_kw[rows], wish_kw=wish_kw)

    def _level_after(self, level_kwh: Vector, rows: slice, p_kw: Vector) -> Vector:
        rate_kw = self._part.energy_rate_kw(p_kw, wish_kw=self._given.wish_kw[rows])
        after_kwh = level_kwh + rate_kw * self._hours[rows]
        return np.where(after_kwh > ROUNDING_H * self._catch_up_kw[rows], after_kwh, 0.0)
