"""The IPOPT referee on the exact three-phase equations, with every voltage's angle as an unknown."""

from typing import Any

import casadi
import numpy as np

from benchmarks.ipopt_referee import RatedConductor, Referee
from benchmarks.phase_flow import PAIRS, PhaseLine, loads_kva, phase_lines, solve_voltages
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.site import Site


class PhaseReferee(Referee):
    """Three complex values are a matrix with a row for each phase, and the columns real and imaginary."""

    def _add_buses(self) -> None:
        site = self._site
        model = self._model
        powers_kva = {name: complex(each.p_kw, each.q_kvar) for name, each in self._start.devices.items()}
        self._first = solve_voltages(site, powers_kva, [each.id for each in self._holders]).voltages
        self._voltages = []
        bands_pu = map(self._policy.voltage_aim_pu, site.bands_pu)
        for bus, band, first, load_kva in zip(
            site.buses, bands_pu, self._first, loads_kva(site), strict=True
        ):
            is_held = any(bus.id == each.bus for each in self._holders)
            voltage = casadi.SX(_parts(first)) if is_held else self._unknowns(first)
            squared = casadi.sum2(voltage**2)
            for size in () if is_held else casadi.vertsplit(casadi.sqrt(squared)):
                self.aims["high"] += model.excess(size - band.high)
                self.aims["low"] += model.excess(band.low - size)
            self._voltages.append(voltage)
            self._left.append(
                [
                    -(bus.shunt_kw / 3 * squared + load_kva.real) / self._base_kva,
                    -(bus.shunt_kvar / 3 * squared + load_kva.imag) / self._base_kva,
                ]
            )

    def _unknowns(self, guess: Any) -> Any:
        return casadi.blockcat([[self._model.unknown(guess=each) for each in row] for row in _parts(guess)])

    def _inject(self, part: DevicePart, p: Any, q: Any, *, rated_kva: float) -> None:
        shares = self._start.devices[part.id].shares
        powers = casadi.DM(shares) @ casadi.horzcat(p, q)
        if part in self._holders:
            powers = self._unknowns(np.zeros(3))
            self._model.equations += casadi.horzsplit(casadi.sum1(powers) - casadi.horzcat(p, q))
            for phase, share in enumerate(shares):
                if most := rated_kva * share / self._base_kva:
                    beyond = self._model.excess(casadi.sumsqr(powers[phase, :]) / most**2 - 1)
                    self.aims["supply"] += beyond / 2
        left = self._left[self._index[part.bus]]
        left[0] += powers[:, 0]
        left[1] += powers[:, 1]

    def _conductors(self) -> list[RatedConductor]:
        return [each for line in phase_lines(self._site) for each in self._add_line(line)]

    def _add_line(self, line: PhaseLine) -> list[RatedConductor]:
        """Currents are in kVA at 1 pu. The series current flows from the high end to the low one."""
        high = self._voltages[line.high]
        low = self._voltages[line.low]
        inner = _times(line.turning, high)
        first = np.linalg.solve(line.impedance, line.turning @ self._first[line.high] - self._first[line.low])
        series = line.low_rating * self._unknowns(first / line.low_rating)
        self._model.equations += casadi.vertsplit(casadi.vec(inner - low - _times(line.impedance, series)))
        self._price_phase_losses(line, series, first)
        half = line.half_shunt * np.eye(3)
        into_high = _times(line.turning.conj().T, series + _times(half, inner))
        into_low = _times(half, low) - series
        powers = [_power(low, into_low), _power(high, into_high)]
        for bus, power in zip((line.low, line.high), powers, strict=True):
            self._left[bus][0] -= power[:, 0] / self._base_kva
            self._left[bus][1] -= power[:, 1] / self._base_kva
        if np.isfinite(line.most_unbalance):
            for j, k in PAIRS:
                ends = powers if line.is_cable else powers[:1]
                beyond = self._model.unknown(low=0.0, guess=1.0)
                self.aims["overload"] += beyond
                squares = [casadi.sumsqr((each[j, :] - each[k, :]) / line.most_unbalance) for each in ends]
                self._model.inequalities += [each - (1 + beyond) ** 2 for each in squares]
        loadings = np.abs(first) / line.low_rating
        neutral = casadi.sum1(into_low) / line.neutral_rating
        found = [RatedConductor(line.number, abs(first.sum()) / line.neutral_rating, [neutral])]
        for phase, loading in enumerate(loadings):
            ends = [into_low[phase, :] / line.low_rating, into_high[phase, :] / line.high_rating]
            if line.is_cable:
                found.append(RatedConductor(line.number, loading, ends if line.half_shunt else ends[:1]))
            else:
                found += [RatedConductor(line.number, loading, [each]) for each in ends]
        return found

    def _price_phase_losses(self, line: PhaseLine, series: Any, first: Any) -> None:
        """Add the series losses to the cost. Reactive current that lowers a conductor's earns nothing."""
        voltage: Any = self._voltages[line.low]
        direction = voltage / casadi.repmat(casadi.sqrt(casadi.sum2(voltage**2)), 1, 2)
        first_voltage = self._first[line.low]
        first_reactive = (first_voltage * first.conj()).imag / np.abs(first_voltage)
        more = casadi.repmat(_power(direction, series)[:, 1] - first_reactive, 1, 2)
        as_at_first = series + more * _times(1j * np.eye(3), direction)
        mutual_r = line.impedance[0, 1].real
        conductors = [(line.impedance[0, 0].real - mutual_r, row) for row in np.eye(3)] + [
            (mutual_r, np.ones(3))
        ]
        for resistance, row in conductors:
            now, otherwise = (
                casadi.sumsqr(casadi.DM(row).T @ each) / line.low_rating**2 for each in (series, as_at_first)
            )
            charged = now + self._model.excess(otherwise - now) if resistance > 0 else now
            self.aims["cost"] += (
                self._policy.loss_cost_per_kwh * resistance * line.low_rating**2 * charged / self._base_kva
            )


def referee_for(site: Site, start: SitePoint) -> Referee:
    return PhaseReferee(site, start) if start.phases else Referee(site, start)


def _parts(values: Any) -> Any:
    return np.column_stack([values.real, values.imag])


def _times(matrix: Any, values: Any) -> Any:
    real, imaginary = (
        casadi.sparsify(casadi.DM(each), 1e-14 * np.abs(matrix).max()) for each in (matrix.real, matrix.imag)
    )
    return real @ values + imaginary @ casadi.horzcat(-values[:, 1], values[:, 0])


def _power(voltage: Any, current: Any) -> Any:
    reactive = voltage[:, 1] * current[:, 0] - voltage[:, 0] * current[:, 1]
    return casadi.horzcat(casadi.sum2(voltage * current), reactive)
