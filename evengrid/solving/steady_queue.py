"""One moment's optimum of a site with loads that pause: the queue's grants, and the law within them."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from evengrid.solving.site_queue import QueueInputs, QueueTree
from evengrid.solving.steady_site import SteadySite
from evengrid_grid.charging.claims import Claim, claim_in, is_counted_on, narrowed_to
from evengrid_grid.charging.rooms import MARGIN
from evengrid_grid.devices.kind import PowerRange
from evengrid_grid.newton.multipliers import Limit, Yield
from evengrid_grid.state import FREE, DeviceReading, DeviceSetPoint

ROUNDS = 8
"""The room follows from the voltages, and so from the grants. This many rounds settle that."""
SAME_KW = 1e-3


class SteadyQueue:
    """Narrows a steady site's pausing loads to their grants, and afterwards gives them their ranges back."""

    def __init__(self, steady: SteadySite, shown: Sequence[DeviceReading] | None = None) -> None:
        """`shown` are the readings of a running site, which have the sessions that `steady` lacks."""
        self._steady = steady
        self._devices = devices = list(steady.equipment.by_id.values())
        self._readings = [each.reading() for each in devices]
        self._queued = [i for i, each in enumerate(devices) if each.nameplate.pauses]
        self._causes: dict[int, Limit] = {}
        claims = {
            i: claim_in(shown[i], devices[i].nameplate, is_running=shown[i].setpoint_kw < 0)
            if shown
            else claim_in(self._readings[i], devices[i].nameplate, is_running=False)
            for i in self._queued
        }
        self._claims = {i: each for i, each in claims.items() if each}

    def narrow(self, *, trims_only: bool) -> None:
        """Find who runs. Those then get a little too much, so that the law ends right at the limits.

        If the law `trims_only`, it may take back that much and no more, so that the urgent keep all theirs.
        """
        self._steady.ask(dict.fromkeys(self._steady.equipment.by_id, FREE))
        granted_kw = self._granted_kw(self._claims, margin=MARGIN, causes=self._causes)
        running = {i: each for i, each in self._claims.items() if granted_kw[i]}
        most_kw = self._granted_kw(running, margin=-MARGIN, causes={})
        for i in self._queued:
            own_kw = granted_kw.get(i, 0.0)
            reading = narrowed_to(self._readings[i], max(own_kw, most_kw.get(i, 0.0)))
            self._impose(i, replace(reading, max_kw=0.0 - own_kw) if trims_only else reading)

    def _granted_kw(
        self, claims: Mapping[int, Claim], *, margin: float, causes: dict[int, Limit]
    ) -> dict[int, float]:
        steady = self._steady
        network = steady.network
        online = np.array([each.online for each in self._readings])
        tree = QueueTree(network, closed=steady.equipment.closed, online=online, margin=margin)
        loads = steady.equipment.loads
        balanced_kva = np.tile(loads.kw[0] + 1j * loads.kvar[0], (3, 1)).T / 3
        firm_kva = loads.phase_kva if network.is_unbalanced else balanced_kva
        for i, (device, reading) in enumerate(zip(self._devices, self._readings, strict=True)):
            if reading.online and i not in self._queued and i not in tree.slacks.values():
                is_forming = device.forming and not device.on_mains
                p_kw = (
                    reading.max_kw
                    if is_counted_on(device.nameplate, is_forming=is_forming)
                    else reading.wish_kw
                )
                q_kvar = reading.wish_kvar + device.nameplate.kvar_per_kw * p_kw
                firm_kva[device.bus] -= complex(p_kw, q_kvar) * np.array(reading.shares)
        granted_kw = dict.fromkeys(claims, 0.0)
        for _ in range(ROUNDS):
            for i in self._queued:
                self._impose(i, narrowed_to(self._readings[i], granted_kw.get(i, 0.0)))
            measured = steady.settle()
            voltage_pu = (
                measured.phases.voltage_pu if measured.phases else np.tile(measured.voltage_pu, (3, 1)).T
            )
            voltage_pu = np.where(voltage_pu > 0, voltage_pu, 1.0)[None]
            drawn_kw = np.zeros_like(voltage_pu)
            for i, power_kw in granted_kw.items():
                drawn_kw[0, self._devices[i].bus] += power_kw * np.array(self._readings[i].shares)
            inputs = QueueInputs(
                firm_kva=np.array([firm_kva], dtype=complex),
                min_kw=np.array([[each.min_kw for each in self._readings]]),
                max_kw=np.array([[each.max_kw for each in self._readings]]),
                voltage_pu=voltage_pu,
                voltage_room_pu=tree.voltage_room_pu(voltage_pu, drawn_kw),
            )
            before_kw = granted_kw
            granted_kw = tree.grant(tree.rooms(inputs), 0, claims, causes)
            if all(abs(granted_kw[i] - before_kw[i]) < SAME_KW for i in claims):
                break
        return granted_kw

    def _impose(self, i: int, reading: DeviceReading) -> None:
        power_range = PowerRange(min_kw=reading.min_kw, max_kw=reading.max_kw, wish_kw=reading.wish_kw)
        self._steady.equipment.impose_range(self._devices[i].part.id, power_range, {"deferred_kwh": 0.0})

    def widen(self, yields: Sequence[Yield]) -> list[Yield]:
        """Hold each load at its power by a set-point. Returns the yields, counted from its own wish."""
        found = {each.device: each for each in yields}
        for i in self._queued:
            device = self._devices[i]
            p_kw = device.setpoint_kw
            kw = p_kw - self._readings[i].wish_kw if device.online else 0.0
            device.asked = DeviceSetPoint(p_kw=p_kw) if kw else FREE
            self._impose(i, self._readings[i])
            trimmed = found.pop(device.part.id, None)
            limits = trimmed.limits if trimmed else []
            if not limits and (cause := self._causes.get(i)):
                alike = (limit for each in yields for limit in each.limits if _is_like(limit, cause))
                limits = [next(alike, cause)]
            if (own := Yield(device.part.id, "load", kw, 0.0, limits)).is_worth_telling:
                found[own.device] = own
        self._steady.settle()
        return list(found.values())


def _is_like(limit: Limit, cause: Limit) -> bool:
    """Whether the law's limit is the one that the queue names without its phase, or by its feeder."""
    return limit.kind == cause.kind and (limit.name == cause.name or cause.kind == "lowest")
