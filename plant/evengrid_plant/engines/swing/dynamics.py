"""The swing and droop equations, with f the frequency offset in Hz:

    inertia df/dt + droop f = injection - sum of coupling sin(angle across each line)
    d(bus angle)/dt = 2 pi f

Without inertia, this is the paper's equation 6.1a, where droop is 2 pi D_i and coupling is A_ij.
A bus with no supplier has neither droop nor inertia, so its equation, 6.1b, is algebraic. Real cables
make the rest stiff. The integrator is therefore Alexander's three-stage SDIRK method (third order,
L-stable), with step-size control. The state is the angle across each line, which cannot drift.
Eliminating leaves first factorises the Jacobian without fill, so a step is linear in the buses.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from evengrid_grid.arrays import Flags, Indices, Vector

TOLERANCE = 1e-4
"""The estimated error allowed in one step, as a share of each line's capacity."""

_GAMMA = 0.43586652150845899
_B1 = -(6 * _GAMMA**2 - 16 * _GAMMA + 1) / 4
_B2 = (6 * _GAMMA**2 - 20 * _GAMMA + 5) / 4
_STAGES = ((), ((1 - _GAMMA) / 2,), (_B1, _B2))
# The weights less those of the embedded second-order method.
_ERROR = (_B1 - _GAMMA / (1 - _GAMMA), _B2 - (1 - 2 * _GAMMA) / (1 - _GAMMA), _GAMMA)
_INSTANT_S = 1e-10
_MOST_HALVINGS = 16
_TURN = 2 * math.pi


class LostSynchronism(Exception):
    def __init__(self, line: int) -> None:
        self.line = line


class Dynamics:
    """Integrates equation 6.1. `flow_kw` is the paper's line flow, xi_ij = A_ij sin(delta_i - delta_j)."""

    def __init__(self, count: int, *, start: Indices, end: Indices, capacity_kw: Vector) -> None:
        self.angle_rad: Vector = np.zeros(len(capacity_kw))
        self.offset_hz: Vector = np.zeros(count)
        self.flow_kw: Vector = np.zeros(len(capacity_kw))
        self.at_rest = False
        self._count = count
        self._start = start
        self._end = end
        self._capacity_kw = capacity_kw
        self._injection_kw: Vector = np.zeros(count)
        self._step_s = math.inf

    def rewire(
        self, *, coupling_kw: Vector, droop: Vector, inertia: Vector, dark: Flags, leaves_first: Indices
    ) -> None:
        """Take a new topology or new droops. An open or dark line has no coupling."""
        self._coupling_kw = coupling_kw
        self._all_coupled = bool(coupling_kw.all())
        self._inertia = inertia
        self._order = leaves_first
        # Any droop will do for a dark bus; it keeps the Jacobian regular.
        self._droop = np.where(dark, 1.0, droop)
        self._has_inertia = bool(inertia.any())
        self._stiffness = coupling_kw / self._capacity_kw
        self._exactness = 1 / np.maximum(1e-7 / np.maximum(self._stiffness, 1e-3), 1e-14)
        self._rank = np.argsort(leaves_first)
        self._factors: dict[float, Any] = {}
        # A breaker closes on matched phases.
        self.angle_rad[coupling_kw == 0] = 0.0
        self.offset_hz[dark] = 0.0

    def inject(self, injection_kw: Vector, *, jump: bool) -> None:
        """Take new injections. With `jump`, the buses without droop follow at once."""
        self._injection_kw = injection_kw
        self.at_rest = False
        if jump:
            moved_rad = self._solve_stage(_INSTANT_S, self.angle_rad, self.offset_hz, np.zeros(self._count))
            self.offset_hz = np.where(self._droop > 0, moved_rad / (_TURN * _INSTANT_S), self.offset_hz)
            self.angle_rad = self.angle_rad + self._across(moved_rad)
            self.flow_kw = self._coupling_kw * np.sin(self.angle_rad)

    def _export_kw(self, flow_kw: Vector) -> Vector:
        """What each bus sends into its lines: the sum in equation 6.1."""
        leaving = np.bincount(self._start, flow_kw, self._count) - np.bincount(
            self._end, flow_kw, self._count
        )
        return leaving.astype(np.float64, copy=False)

    def advance(self, span_s: float) -> Iterator[float]:
        """Integrate equation 6.1 over `span_s`, yielding each step's length. Raises `LostSynchronism`."""
        # Steps are the span halved, so that their factorisations can be used again.
        whole = 2**_MOST_HALVINGS
        done = 0
        while done < whole:
            if self.at_rest:
                yield span_s * (whole - done) / whole
                return
            size = done & -done or whole
            while size > 1 and span_s * size / whole > self._step_s:
                size //= 2
            step_s = span_s * size / whole
            if self._try_step(step_s, last_resort=size == 1):
                done += size
                yield step_s

    def _try_step(self, step_s: float, last_resort: bool) -> bool:
        """Take one step. Returns False, having changed no state, if a shorter one is needed."""
        stage_s = _GAMMA * step_s
        guess_hz = self.offset_hz
        speeds: list[Vector] = []
        accelerations: list[Vector] = []
        for weights in _STAGES:
            angle_rad = self.angle_rad
            base_hz = self.offset_hz
            if weights:
                angle_rad = angle_rad + self._across(_weighted_sum(weights, speeds, _TURN * step_s))
                if self._has_inertia:
                    base_hz = base_hz + _weighted_sum(weights, accelerations, step_s)
            try:
                moved_rad = self._solve_stage(stage_s, angle_rad, base_hz, guess_hz * (_TURN * stage_s))
            except LostSynchronism:
                if last_resort:
                    raise
                self._step_s = step_s / 4
                return False
            guess_hz = moved_rad / (_TURN * stage_s)
            speeds.append(guess_hz)
            accelerations.append((guess_hz - base_hz) / stage_s)
        # One more solve damps the stiff part of the estimate, as the method itself does.
        error_kw = self._damping_kw_per_rad(stage_s) * _weighted_sum(_ERROR, speeds, _TURN * step_s)
        if self._has_inertia:
            error_kw += self._inertia * _weighted_sum(_ERROR, accelerations, 1 / _GAMMA)
        error = _largest(self._across(self._solve(stage_s, error_kw)) * self._stiffness) / TOLERANCE
        self._step_s = step_s * min(8.0, max(0.1, 0.9 / max(error, 1e-9) ** (1 / 3)))
        if error > 1 and not last_resort:
            return False
        angle_rad = angle_rad + self._across(moved_rad)
        if _largest(angle_rad) > math.pi:
            raise LostSynchronism(int(np.abs(angle_rad).argmax()))
        flow_kw = self._coupling_kw * np.sin(angle_rad)
        drift = max(
            _largest((flow_kw - self.flow_kw) / self._capacity_kw), _largest(guess_hz - self.offset_hz)
        )
        self.at_rest = drift < 1e-6 * step_s
        self.angle_rad = angle_rad
        self.offset_hz = guess_hz
        self.flow_kw = flow_kw
        return True

    def _solve_stage(self, stage_s: float, angle_rad: Vector, base_hz: Vector, moved_rad: Vector) -> Vector:
        """How far each bus angle moves in one implicit stage of equation 6.1, by Newton's method."""
        damping = self._damping_kw_per_rad(stage_s)
        drive_kw = self._injection_kw
        if self._has_inertia:
            drive_kw = drive_kw + self._inertia * base_hz / stage_s
        trial_rad = angle_rad + self._across(moved_rad)
        previous = math.inf
        for _ in range(60):
            residual_kw = (
                drive_kw - damping * moved_rad - self._export_kw(self._coupling_kw * np.sin(trial_rad))
            )
            change_rad = self._solve(stage_s, residual_kw)
            across_rad = self._across(change_rad)
            size = _largest(across_rad * self._exactness)
            if size <= 1:
                return moved_rad + change_rad
            widest_rad = _largest(across_rad)
            if widest_rad > 0.5:  # the sine is not a line that far
                change_rad = change_rad * (0.5 / widest_rad)
                across_rad = across_rad * (0.5 / widest_rad)
            moved_rad = moved_rad + change_rad
            trial_rad = trial_rad + across_rad
            if _largest(trial_rad) > 1.5 * math.pi:
                break
            if size > 0.02 * previous:
                self._factorise(stage_s, trial_rad)
            previous = size
        self._factors.clear()
        raise LostSynchronism(int(np.abs(trial_rad).argmax()))

    def _damping_kw_per_rad(self, stage_s: float) -> Vector:
        """The power, in kW, that it takes to move a bus angle by one radian within a stage."""
        resisting = self._droop + self._inertia / stage_s if self._has_inertia else self._droop
        return resisting * (1 / (_TURN * stage_s))

    def _across(self, by_bus: Vector) -> Vector:
        """The difference across each line, or 0 for one that is open or dark."""
        difference = by_bus[self._start] - by_bus[self._end]
        return difference if self._all_coupled else np.where(self._coupling_kw, difference, 0.0)

    def _solve(self, stage_s: float, power_kw: Vector) -> Vector:
        factors = self._factors.get(round(stage_s, 12)) or self._factorise(stage_s, self.angle_rad)
        solution: Vector = factors.solve(power_kw[self._order])[self._rank]
        return solution

    def _factorise(self, stage_s: float, angle_rad: Vector) -> Any:
        live = np.flatnonzero(self._coupling_kw)
        # The floor keeps the matrix positive definite, so Newton cannot settle on an unstable solution.
        slope = self._coupling_kw[live] * np.maximum(np.cos(angle_rad[live]), 1e-3)
        start = self._rank[self._start[live]]
        end = self._rank[self._end[live]]
        own = self._rank
        rows = np.concatenate([own, start, end, start, end])
        columns = np.concatenate([own, start, end, end, start])
        values = np.concatenate([self._damping_kw_per_rad(stage_s), slope, slope, -slope, -slope])
        jacobian = csc_array((values, (rows, columns)), shape=(self._count, self._count))
        if len(self._factors) > _MOST_HALVINGS:
            self._factors.clear()
        factors = splu(jacobian, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)
        self._factors[round(stage_s, 12)] = factors
        return factors


def _weighted_sum(weights: tuple[float, ...], vectors: list[Vector], scale: float) -> Vector:
    mixed = vectors[0] * (weights[0] * scale)
    for weight, vector in zip(weights[1:], vectors[1:], strict=True):
        mixed += vector * (weight * scale)
    return mixed


def _largest(values: Vector) -> float:
    return float(np.maximum.reduce(np.abs(values), initial=0.0))
