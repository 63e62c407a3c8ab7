"""The room that the queue has at each step of a window, from the other devices' ranges and the voltages."""

from collections.abc import Mapping

import numpy as np

from evengrid.solving.site_queue import QueueInputs, QueueRooms, QueueTree
from evengrid.studying.devices import DeviceArrays
from evengrid.studying.time_steps import StepResults, TimeSteps, Window
from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.charging.claims import Claim, is_counted_on
from evengrid_grid.conductors import Phasors
from evengrid_grid.network import Network

SAME_KW = 1e-4
"""Other demand that has moved by less than this leaves a step's grants as they are."""
WORTH_RAISING_PU = 0.002
"""Room that is this much too small is worth a further round."""
NEAR_BAND_PU = 0.05
SAME_PU = 1e-4


class StepQueue:
    """The voltages start at 1 pu, and `learn` corrects them from power flows, as agents do from meters."""

    def __init__(self, network: Network, devices: DeviceArrays) -> None:
        self._network = network
        self._devices = devices
        nameplates = [part.nameplate() for part in network.devices]
        self._is_counted_on = np.array([is_counted_on(each, is_forming=False) for each in nameplates])
        self._lowest_pu = np.array([[band.low] for band in network.bands_pu])
        self._limit = min(network.control.limit or 1.0, 1.0)
        self._rooms: list[tuple[QueueTree, QueueRooms]] = []
        self._trees: dict[bytes, QueueTree] = {}

    def begin(self, window: Window) -> None:
        given = window.inputs
        shape = (*given.load_kw.shape, 3)
        states = np.hstack([given.closed, given.online & self._devices.can_form])
        distinct, firsts, by_row = np.unique(states, axis=0, return_index=True, return_inverse=True)
        self._trees = {
            key: self._trees.get(key)
            or QueueTree(self._network, closed=given.closed[row], online=given.online[row])
            for key, row in zip(map(bytes, distinct), firsts, strict=True)
        }
        self._by_row: Indices = by_row.ravel()
        self._voltage_pu = np.ones(shape)
        self._voltage_room_pu = np.full(shape, np.inf)
        self._firm_kva: Phasors = np.full(shape, np.nan, dtype=complex)
        self._supply_kw = np.full(given.max_kw.shape, np.nan)
        self._has_learnt: Flags = np.zeros(len(given), dtype=bool)

    def update(self, steps: TimeSteps) -> Flags:
        """Take the other devices' present ranges. Returns the steps whose room has changed."""
        devices = self._devices
        is_holding = devices.holding(steps)
        is_other = steps.online & ~devices.pauses
        for number, tree in enumerate(self._trees.values()):
            is_other[np.ix_(self._by_row == number, list(tree.slacks.values()))] = False
        p_kw = np.where(self._is_counted_on | is_holding, steps.max_kw, steps.wish_kw)
        given_kva = np.where(is_other, p_kw + 1j * (steps.wish_kvar + devices.kvar_per_kw * p_kw), 0.0)
        loads_kva = (
            steps.phase_load_kva
            if steps.phase_load_kva.size
            else (steps.load_kw + 1j * steps.load_kvar)[..., None] / 3
        )
        firm_kva = loads_kva - self._by_bus_and_phase(steps, given_kva)
        supply_kw = steps.max_kw * is_holding
        is_same = (np.abs(firm_kva - self._firm_kva) < SAME_KW).all(axis=(1, 2))
        is_new: Flags = self._has_learnt | ~(
            is_same & (np.abs(supply_kw - self._supply_kw) < SAME_KW).all(axis=1)
        )
        self._has_learnt = np.zeros(len(steps), dtype=bool)
        if is_new.any():
            self._firm_kva[is_new] = firm_kva[is_new]
            self._supply_kw[is_new] = supply_kw[is_new]
            inputs = QueueInputs(
                firm_kva=self._firm_kva,
                min_kw=steps.min_kw,
                max_kw=self._supply_kw,
                voltage_pu=self._voltage_pu,
                voltage_room_pu=self._voltage_room_pu,
            )
            self._rooms = [(tree, tree.rooms(inputs)) for tree in self._trees.values()]
        return is_new

    def _by_bus_and_phase(self, steps: TimeSteps, by_device: Vector) -> Vector:
        shares = np.moveaxis(steps.phase_shares, -1, 0) if steps.phase_shares.size else [1 / 3] * 3
        return np.stack([self._devices.by_bus(by_device * share) for share in shares], axis=-1)

    def grant(self, row: int, claims: Mapping[int, Claim]) -> dict[int, float]:
        tree, rooms = self._rooms[self._by_row.item(row)]
        return tree.grant(rooms, row, claims)

    def learn(self, rows: Indices, steps: TimeSteps, results: StepResults, *, is_survey: bool) -> None:
        """Take the voltages of these steps, at those where that matters.

        In a survey, the law has not acted. Afterwards room only shrinks, so that the passes come to an end.
        """
        voltage_pu = np.broadcast_to(results.every_voltage_pu, (*results.voltage_pu.shape, 3))
        voltage_pu = np.where(voltage_pu > 0, voltage_pu, self._voltage_pu[rows])
        drawn_kw = self._by_bus_and_phase(steps, -results.p_kw * self._devices.pauses)
        room_pu = np.empty(voltage_pu.shape)
        for number, tree in enumerate(self._trees.values()):
            own = self._by_row[rows] == number
            room_pu[own] = tree.voltage_room_pu(voltage_pu[own], drawn_kw[own])
        spare_pu = (voltage_pu - self._lowest_pu).min(axis=(1, 2))
        is_above = (results.loading > self._limit + (0.0 if is_survey else SAME_PU)).any(axis=1)
        before_pu = self._voltage_room_pu[rows]
        rises = np.isinf(before_pu).all(axis=(1, 2))
        rises |= (room_pu > before_pu + WORTH_RAISING_PU).any(axis=(1, 2)) & (spare_pu < NEAR_BAND_PU)
        rises &= is_survey
        falls = (spare_pu < 0) & (room_pu < before_pu - SAME_PU).any(axis=(1, 2))
        falls |= is_above & (voltage_pu < self._voltage_pu[rows] - SAME_PU).any(axis=(1, 2))
        falls &= drawn_kw.any(axis=(1, 2)) & ~rises
        for known, found in ((self._voltage_pu, voltage_pu), (self._voltage_room_pu, room_pu)):
            known[rows[rises]] = found[rises]
            known[rows[falls]] = np.minimum(known[rows[falls]], found[falls])
        self._has_learnt[rows] |= rises | falls
