"""What a subtree's excursions do to the line to its parent: its limits, and what reaches the other end."""

import math

from msgspec.structs import replace

from evengrid_agents.laws.newton.bus import BusState
from evengrid_agents.laws.newton.caps import (
    Cap,
    Caps,
    Reaches,
    excursion_at,
    excursion_of,
    more_kva_of,
    own_influence,
)
from evengrid_agents.laws.newton.uplink import LOADING_TOLERANCES, Uplink
from evengrid_broker.protocol.envelope import SIGNS, CeilingGroup, Excursion, Reach, Survey
from evengrid_grid.newton.line_block import LOWEST_V
from evengrid_grid.newton.problem import Branch
from evengrid_grid.numeric import beside

MODEL_ERROR = 0.02
"""A line keeps this share of an excursion free, since it cannot know what other feeders do to its voltage."""
FALL_SPREAD = 1.25
"""A fall of the root's voltage grows outward by up to this factor, as the currents rise."""


class SeriesFlow:
    """The flow in one series impedance, of all phases together or of one, by the branch-flow equations."""

    def __init__(
        self, branch: Branch, *, export_kva: complex, voltage_pu: float, drop: complex, room_kva: float
    ) -> None:
        """`drop` is the voltage across the impedance, times the bus's. `room_kva` is at 1 pu."""
        self.export_kva = export_kva
        self.v = max(voltage_pu**2, LOWEST_V)
        self._branch = branch
        self._drop = drop
        self._most_kva = abs(export_kva) + room_kva * self.v**0.5
        """The apparent power that takes the line to its limit at this voltage."""

    def v_after(self, rise_v: float) -> float:
        """The bus's squared voltage. The envelope lets it fall no further than its band."""
        lowest_v: float = min(self.v, self._branch.lowest_pu**2)
        return max(self.v + rise_v, lowest_v)

    def v_within_band(self, rise_v: float) -> float:
        highest_v: float = max(self.v, self._branch.highest_pu**2)
        return min(self.v_after(rise_v), highest_v)

    def room_kw(self, more_kva: complex, sign: float, *, rise_v: float) -> float:
        export_kva = self.export_kva + more_kva
        most_kva = max(self._most_kva, 0.0) * math.sqrt(self.v_within_band(rise_v) / self.v)
        most_kw: float = beside(most_kva, export_kva.imag)
        return most_kw - sign * export_kva.real - MODEL_ERROR * abs(more_kva.real)

    def more_lost_kva(self, more_kva: complex, more_drop: complex, sign: float, *, rise_v: float) -> complex:
        return self._more_product(self.export_kva, more_kva, more_drop, sign, rise_v)

    def parent_room_v(self, room_v: float, more_drop: complex, sign: float, *, rise_v: float) -> float:
        more_squared = self._more_product(
            self._drop.conjugate(), more_drop.conjugate(), more_drop, sign, rise_v
        )
        turns: float = self._branch.turns
        return turns * (room_v - sign * (2 * more_drop.real - more_squared.real))

    def _more_product(
        self, factor: complex, more: complex, more_drop: complex, sign: float, rise_v: float
    ) -> complex:
        """The change in a factor times the drop, over the squared voltage."""
        if sign > 0:
            # Losses ease a surplus. Counting only their tangent keeps the chord between two levels safe.
            return (self._drop * more + more_drop * factor) / self.v
        return (self._drop + more_drop) * (factor + more) / self.v_after(
            rise_v
        ) - self._drop * factor / self.v


class EnvelopeLine:
    """A line for the groups that are on all three phases, which on a balanced site are all."""

    def __init__(self, uplink: Uplink, branch: Branch, state: BusState, survey: Survey) -> None:
        self._branch = branch
        self._fall_v = FALL_SPREAD * survey.fall_v
        self._impedance = complex(branch.r_pu_per_kva, branch.x_pu_per_kva)
        self._path_impedance = complex(survey.r_pu_per_kva, survey.x_pu_per_kva)
        self.rise_v_per_kw: float = 2 * branch.r_pu_per_kva
        """The most that the line adds to a squared voltage, for one more kW in every group."""
        limits = uplink.tolerated(state.loadings, is_solved=state.is_solved)
        self._room_loadings = [limit - loading for limit, loading in zip(limits, state.loadings, strict=True)]
        export_kva = sum(state.exports_kva)
        self._flow = SeriesFlow(
            branch,
            export_kva=export_kva,
            voltage_pu=state.mean_voltage_pu,
            drop=self._impedance * export_kva.conjugate(),
            room_kva=self._room_loadings[0] * branch.capacity_kva,
        )

    def _rise_v(self, more_kva: complex) -> float:
        """The change in the bus's squared voltage, as far as its own subtree moves it."""
        return 2 * (self._path_impedance * more_kva.conjugate()).real - self._fall_v

    def caps(self, reaches: Reaches, *, buses: int) -> Caps:
        def cap(group: CeilingGroup, reach: Reach) -> Cap:
            def room_kw(level: float) -> float:
                more_kva = more_kva_of(excursion_at(reach, level))
                return self._flow.room_kw(more_kva, SIGNS[group.direction], rise_v=self._rise_v(more_kva))

            notable_kw = LOADING_TOLERANCES.notable * self._branch.capacity_kva
            return Cap(own_influence(group), room_kw, notable=notable_kw, room_per_kw=buses)

        return Caps(reaches, map(cap, reaches, reaches.values()))

    def at_parent(self, reaches: Reaches) -> dict[CeilingGroup, Reach]:
        return {
            group: replace(
                reach,
                least=self._across(reach.least, SIGNS[group.direction]),
                wanted=self._across(reach.wanted, SIGNS[group.direction]),
                most=self._across(reach.most, SIGNS[group.direction]),
            )
            for group, reach in reaches.items()
        }

    def _across(self, excursion: Excursion, sign: float) -> Excursion:
        more_kva = more_kva_of(excursion)
        more_drop = self._impedance * more_kva.conjugate()
        rise_v = self._rise_v(more_kva)
        return excursion_of(
            more_kva - self._flow.more_lost_kva(more_kva, more_drop, sign, rise_v=rise_v),
            self._flow.parent_room_v(excursion.room_v, more_drop, sign, rise_v=rise_v),
        )
