"""Any source's line or transformer as one circuit.

Values are per unit of 1 kVA and of each bus's nominal voltage. So an admittance is in kVA, and a current
is the kVA that it carries at the nominal voltage.
"""

import math
from dataclasses import dataclass, replace

TRANSPARENT_GROUP = "YNyn0"
"""The vector group of a transformer that passes every phase and the neutral on as they are."""


@dataclass(frozen=True, slots=True, kw_only=True)
class TwoPort:
    """An ideal transformer at the start, then a pi model. It describes one of `parallel` equal circuits."""

    series_pu: complex
    shunt_pu: complex = 0j
    """The admittance of both halves together."""
    ratio: float = 1.0
    rated_kva: float | None = None
    start_rated_pu: float = 1.0
    """The voltage at which the start's rated current carries `rated_kva`."""
    end_rated_pu: float = 1.0
    parallel: int = 1
    zero_pu: complex | None = None
    """The zero-sequence impedance, on the same side as `series_pu`, if the source states it."""

    def flipped(self) -> "TwoPort":
        """The same circuit, seen from its other end."""
        return replace(
            self,
            series_pu=self.series_pu * self.ratio**2,
            zero_pu=self.zero_pu and self.zero_pu * self.ratio**2,
            shunt_pu=self.shunt_pu / self.ratio**2,
            ratio=1 / self.ratio,
            start_rated_pu=self.end_rated_pu,
            end_rated_pu=self.start_rated_pu,
        )

    def as_one(self) -> "TwoPort":
        """The one circuit that is equivalent to all the parallel ones."""
        return self.scaled(self.parallel)

    def scaled(self, count: float) -> "TwoPort":
        """The one circuit that is equivalent to `count` of these in parallel."""
        return replace(
            self,
            series_pu=self.series_pu / count,
            zero_pu=self.zero_pu and self.zero_pu / count,
            shunt_pu=self.shunt_pu * count,
            rated_kva=self.rated_kva and self.rated_kva * count,
            parallel=1,
        )

    @property
    def allowed_pu(self) -> float | None:
        """One circuit's current, on the end's side of the ratio, at which either end reaches its rating."""
        return self.rated_kva and self.rated_kva * min(
            1 / self.end_rated_pu, self.ratio / self.start_rated_pu
        )

    @property
    def no_load_kva(self) -> complex:
        """What the parallel circuits together draw at the start's nominal voltage while the end is open."""
        half_pu = self.shunt_pu / 2
        admittance_pu = half_pu + half_pu / (1 + half_pu * self.series_pu)
        return admittance_pu.conjugate() * self.parallel / self.ratio**2


@dataclass(frozen=True, slots=True, kw_only=True)
class WindingVoltage:
    rated_pu: float = 1.0
    """The winding's rated voltage over its bus's nominal voltage."""
    tap: float = 1.0


def base_ohm(voltage_kv: float) -> float:
    return 1000 * voltage_kv**2


def kva_of(*, current_a: float, voltage_kv: float) -> float:
    return math.sqrt(3) * voltage_kv * current_a


def transformer_port(
    *,
    size_kva: float,
    leakage_pu: complex,
    core_pu: complex,
    start: WindingVoltage,
    end: WindingVoltage,
    zero_pu: complex | None = None,
) -> TwoPort:
    """A transformer's pi model from its T model, which is in per unit of its own size."""
    end_pu = end.rated_pu * end.tap
    to_pi = 1 + leakage_pu * core_pu / 4
    return TwoPort(
        series_pu=leakage_pu * to_pi * end_pu**2 / size_kva,
        zero_pu=zero_pu and zero_pu * end_pu**2 / size_kva,
        shunt_pu=core_pu / to_pi * size_kva / end_pu**2,
        ratio=start.rated_pu * start.tap / end_pu,
        rated_kva=size_kva,
        start_rated_pu=start.rated_pu,
        end_rated_pu=end.rated_pu,
    )


NO_RATING = 99_999
"""Converters write this, or 0, in MVA or kA for a branch that has no rating."""


def stated_rating(value: float | None) -> float | None:
    return value if value and 0 < value < NO_RATING else None


def coupling_of(*, base_kw: float, reactance: float | None) -> float | None:
    """A branch's coupling in kW per radian, where `base_kw` is that of one unit of reactance."""
    if reactance is None:
        return None
    return base_kw / reactance if reactance else math.inf
