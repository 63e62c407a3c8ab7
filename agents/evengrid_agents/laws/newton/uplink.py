"""The line to a bus's parent as this end's meter shows it: its flows, and the loading of each conductor."""

import math
from collections.abc import Sequence
from operator import mul

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.newton.measurement import LimitMonitor, MeasurementFilter, Tolerances
from evengrid_agents.laws.newton.recent_load import metered_kva
from evengrid_broker.protocol.envelope import ALL_PHASES
from evengrid_broker.protocol.messages import AcReading, LinePhases, Meter
from evengrid_grid.newton.coupling import winding
from evengrid_grid.newton.problem import LOADING_MARGIN, LineParameters
from evengrid_grid.numeric import Span
from evengrid_grid.phases import CONDUCTORS, NOMINAL_PHASORS, ByPhase, estimated_neutral_a, unbalance_kva

LOADING_TOLERANCES = Tolerances(margin=LOADING_MARGIN, notable=2e-4, severe=0.005, unchecked=0.002)
NEUTRAL = CONDUCTORS.index("N")
UNBALANCE = CONDUCTORS.index("unbalance")
BEYOND_WINDING = len(CONDUCTORS)
"""From here on, the loadings are those of the parent's three phases."""
NEUTRAL_DOUBT = 0.04
"""Without angles, a neutral's current is estimated to within this share of the highest phase's."""
LOWEST_PU = 0.1
NO_SHARE = 1e-9


class Uplink:
    def __init__(self, config: AgentConfig, neighbour: str, meter: Meter, ac: AcReading) -> None:
        assert config.site
        self.neighbour = neighbour
        line = self._stated = config.site.lines[neighbour]
        self._take_tap(ac)
        self.rated_a = config.site.ratings_a[neighbour]
        self._voltage_kv = config.site.voltage_kv
        base_kva_ohm = 1000 * self._voltage_kv**2
        self.impedance_pu_per_kva = complex(line.r_ohm, line.x_ohm) / base_kva_ohm
        self.zero_pu_per_kva = complex(line.r0_ohm, line.x0_ohm) / base_kva_ohm
        self.neutral_kva = line.neutral_rated_a * self._voltage_kv / math.sqrt(3)
        """The power on one phase alone that fills the neutral, at 1 pu."""
        self.mixing = (
            winding(line.clock, line.blocks_neutral).power if line.clock or line.blocks_neutral else []
        )
        """If a winding mixes the phases, the share of each one's power in each of the parent's."""
        exports_kva = metered_kva(meter, ac, neighbour)
        self._exports_kw = [MeasurementFilter(each.real) for each in exports_kva]
        self._exports_kvar = [MeasurementFilter(each.imag) for each in exports_kva]
        loadings = self._loadings(exports_kva, ac)
        self.limits = [
            1.0 if each == UNBALANCE else min(config.limit or 1.0, 1.0) for each in range(len(loadings))
        ]
        tolerances = LOADING_TOLERANCES.without_angles() if ac.phases else LOADING_TOLERANCES
        self.loadings = [
            LimitMonitor(MeasurementFilter(loading), Span(-math.inf, limit), tolerances)
            for loading, limit in zip(loadings, self.limits, strict=True)
        ]
        """A monitor for each of `CONDUCTORS` and each phase beyond a winding, or on a balanced site one."""
        self.filters = [*self._exports_kw, *self._exports_kvar, *(each.measured for each in self.loadings)]
        self._take_resolution(ac)

    def _take_tap(self, ac: AcReading) -> None:
        self.line: LineParameters = self._stated
        if factor := ac.tap_ratios and ac.tap_ratios.get(self.neighbour):
            self.line = replace(
                self.line, ratio=self.line.ratio * factor, far_rated_a=self.line.far_rated_a * factor
            )

    def _take_resolution(self, ac: AcReading) -> None:
        for each in self.loadings:
            each.measured.resolution = ac.gateway.step_a / self.rated_a if ac.gateway else 0.0

    def read(self, meter: Meter, ac: AcReading) -> None:
        self._take_tap(ac)
        self._take_resolution(ac)
        exports_kva = metered_kva(meter, ac, self.neighbour)
        for kw, kvar, export_kva in zip(self._exports_kw, self._exports_kvar, exports_kva, strict=True):
            kw.read(export_kva.real)
            kvar.read(export_kva.imag)
        for monitor, loading in zip(self.loadings, self._loadings(exports_kva, ac), strict=True):
            monitor.measured.read(loading)

    @property
    def exports_kva(self) -> list[complex]:
        """The power that the bus sends up each phase, or on a balanced site up all."""
        pairs = zip(self._exports_kw, self._exports_kvar, strict=True)
        return [complex(kw.value, kvar.value) for kw, kvar in pairs]

    def expect(self, more_kva: Sequence[complex]) -> None:
        for kw, kvar, each in zip(self._exports_kw, self._exports_kvar, more_kva, strict=True):
            kw.expect(each.real)
            kvar.expect(each.imag)

    def tolerated(self, loadings: Sequence[float], *, is_solved: bool) -> list[float]:
        # Under minimax a monitor holds the level J in place of the limit.
        return [
            monitor.tolerated(loading, 1.0, is_solved=is_solved, aim=limit - monitor.margin)
            for monitor, loading, limit in zip(self.loadings, loadings, self.limits, strict=True)
        ]

    def loads_per_kw(self, conductor: int) -> dict[int, float]:
        """For each wiring that matters, about what a kW more into the grid adds to a conductor's loading."""
        exports_kw = [each.value for each in self._exports_kw]
        per_kw = 1 / (math.sqrt(3) * self._voltage_kv * self.rated_a)
        if conductor < NEUTRAL:
            per_kw = math.copysign(per_kw, exports_kw[conductor])
            return (
                {ALL_PHASES: per_kw, conductor + 1: 3 * per_kw}
                if len(exports_kw) > 1
                else {ALL_PHASES: per_kw}
            )
        if conductor >= BEYOND_WINDING:
            shares = [each.real for each in self.mixing[conductor - BEYOND_WINDING]]
            per_kw = math.copysign(per_kw, sum(map(mul, shares, exports_kw)))
            singles = {phase + 1: 3 * each * per_kw for phase, each in enumerate(shares) if each > NO_SHARE}
            return {ALL_PHASES: per_kw} | singles
        most_kva = self.neutral_kva if conductor == NEUTRAL else self.line.max_unbalance_kva
        uneven_kw = [each - sum(exports_kw) / 3 for each in exports_kw]
        largest_kw = max(map(abs, uneven_kw))
        if not (most_kva and largest_kw):
            return {}
        return {phase + 1: each / largest_kw / most_kva for phase, each in enumerate(uneven_kw)}

    def _loadings(self, exports_kva: Sequence[complex], ac: AcReading) -> list[float]:
        if not ac.phases:
            return [self._loading(exports_kva[0], ac.voltage_pu, ac.currents_a[self.neighbour])]
        metered = ac.phases.lines[self.neighbour]
        voltages_pu = ac.phases.voltages_pu
        phases = zip(exports_kva, voltages_pu, metered.currents_a, strict=True)
        return [
            *(self._loading(3 * export_kva, each_pu, current_a) for export_kva, each_pu, current_a in phases),
            self._neutral_loading(metered, voltages_pu),
            self._unbalance_loading(exports_kva, voltages_pu),
            *(self._loading_beyond_winding(row, exports_kva, voltages_pu) for row in self.mixing),
        ]

    def _loading(self, export_kva: complex, voltage_pu: float, current_a: float) -> float:
        """The loading: the metered current, plus any excess at the far end that the line's data implies."""
        if self.mixing:
            return current_a / self.rated_a
        line = self.line
        phase_v = 1000 * self._voltage_kv * max(voltage_pu, LOWEST_PU) / math.sqrt(3)
        near_a = 1000 * export_kva.conjugate() / (3 * phase_v)
        half_siemens = complex(line.g_siemens, line.b_siemens) / 2
        through_a = near_a - half_siemens * phase_v
        far_a = through_a - half_siemens * (phase_v - complex(line.r_ohm, line.x_ohm) * through_a)
        more = abs(far_a) / line.far_rated_a - abs(near_a) / self.rated_a
        return current_a / self.rated_a + max(more, 0.0)

    def _loading_beyond_winding(
        self, shares: Sequence[complex], exports_kva: Sequence[complex], voltages_pu: ByPhase
    ) -> float:
        line = self.line
        shunt_kva = complex(line.g_siemens, -line.b_siemens) * 1000 * self._voltage_kv**2 / 3
        phases = zip(shares, exports_kva, voltages_pu, strict=True)
        current_kva = sum(share * (kva / max(pu, LOWEST_PU) - shunt_kva * pu) for share, kva, pu in phases)
        return abs(current_kva) * math.sqrt(3) / (self._voltage_kv * line.far_rated_a)

    def _neutral_loading(self, metered: LinePhases, voltages_pu: ByPhase) -> float:
        if not self.line.neutral_rated_a:
            return 0.0
        neutral_a = metered.neutral_a
        if neutral_a is None:
            neutral_a = NEUTRAL_DOUBT * max(metered.currents_a) + estimated_neutral_a(
                p_kw=metered.p_kw, q_kvar=metered.q_kvar, voltages_pu=voltages_pu, voltage_kv=self._voltage_kv
            )
        return neutral_a / self.line.neutral_rated_a

    def _unbalance_loading(self, exports_kva: Sequence[complex], voltages_pu: ByPhase) -> float:
        """The unbalance against its limit, at a cable's worse end."""
        if not self.line.max_unbalance_kva:
            return 0.0
        most_kva: float = unbalance_kva(*exports_kva)
        if not self.line.is_transformer:
            phases = zip(exports_kva, self.drops(exports_kva, voltages_pu), voltages_pu, strict=True)
            far_kva = [kva * (1 - drop / max(each_pu, LOWEST_PU) ** 2) for kva, drop, each_pu in phases]
            most_kva = max(most_kva, unbalance_kva(*far_kva))
        return most_kva / self.line.max_unbalance_kva

    def drops(self, exports_kva: Sequence[complex], voltages_pu: Sequence[float]) -> list[complex]:
        """The voltage across each phase of the line, times the conjugate of that phase's voltage here."""
        voltages = [each * max(pu, LOWEST_PU) for each, pu in zip(NOMINAL_PHASORS, voltages_pu, strict=True)]
        currents = [(kva / voltage).conjugate() for kva, voltage in zip(exports_kva, voltages, strict=True)]
        shared = (self.zero_pu_per_kva - self.impedance_pu_per_kva) * sum(currents)
        return [
            (3 * self.impedance_pu_per_kva * current + shared) * voltage.conjugate()
            for current, voltage in zip(currents, voltages, strict=True)
        ]
