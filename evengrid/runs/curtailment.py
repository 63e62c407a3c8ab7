"""Generation that minimax curtails for a lower loading, and that a limit would keep."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from evengrid.runs.timeline import Timeline
from evengrid.solving.optimum import SiteSolution, optimum_at
from evengrid_grid.assess import Assessment
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.limits import is_overloaded, withheld_kw
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.network import Network
from evengrid_grid.numeric import clamp

SUGGESTED_LIMIT = 0.9
NOTABLE_SHARE = 0.02
NOTABLE_KW = 0.05
"""A limit is suggested if it keeps this much generation, and `NOTABLE_SHARE` of what is available."""


@dataclass(frozen=True, kw_only=True)
class Curtailment:
    """What is curtailed, beside what would be with a limit on the loading in place of pure minimax."""

    curtailed_kw: float
    available_kw: float
    limit: float
    controller: str | None
    """The controller to change to, if the one that ran heeds no limit."""
    curtailed_at_limit_kw: float
    loading_at_limit: float


@dataclass(frozen=True, kw_only=True)
class RunCurtailment(Curtailment):
    """A run's needless curtailment: the powers at the moment `t_s`, and the energies of the whole run."""

    t_s: float
    curtailed_kwh: float
    available_kwh: float


class _Generation(NamedTuple):
    curtailed_kw: float
    available_kw: float

    def curtails_notably_more(self, than_kw: float = 0.0) -> bool:
        return self.curtailed_kw - than_kw >= max(NOTABLE_SHARE * self.available_kw, NOTABLE_KW)


def curtailment_of(solution: Solution | SiteSolution) -> Curtailment | None:
    """What an optimum curtails needlessly. None if a limit is set, or would keep little."""
    found = solution.assessment
    generation = _generation_in(found)
    if found.network.control.limit or not generation.curtails_notably_more():
        return None
    return _needless(generation, optimum_at(_with_limit(found.network), found.state), controller=None)


class CurtailmentCheck:
    """Finds needless curtailment in the states of one network under one controller."""

    def __init__(self, network: Network, controller: str) -> None:
        self._limited = _with_limit(network)
        known = CONTROLLERS.get(controller)
        heeds_limit = bool(known and known.heeds_limit)
        self._applies = bool(known and known.seeks_optimum and not (heeds_limit and network.control.limit))
        self._better_controller = None if heeds_limit else "newton" if network.has_voltages else "exact"
        self._problem: tuple[object, ...] = ()
        self._solution: Solution | SiteSolution | None = None

    def at(self, found: Assessment) -> Curtailment | None:
        """Check one state. If much is curtailed, each new set of loads, limits and breakers takes a solve."""
        if not (self._applies and (generation := _generation_in(found)).curtails_notably_more()):
            return None
        state = found.state
        problem = (state.loads_kw, state.min_kw, state.max_kw, state.supplying, state.closed, state.ac)
        if self._solution is None or problem != self._problem:
            self._solution = optimum_at(self._limited, state)
            self._problem = problem
        return _needless(generation, self._solution, controller=self._better_controller)

    def over(self, frames: Sequence[Assessment], timeline: Timeline) -> RunCurtailment | None:
        """Check the settled frame that curtails most and, if the lines need that, the median one."""
        if not self._applies:
            return None
        generations = list(map(_generation_in, frames))
        notable = [
            frame
            for frame, generation in enumerate(generations)
            if timeline.is_settled[frame] and generation.curtails_notably_more()
        ]
        ranked = sorted(notable, key=lambda frame: -generations[frame].curtailed_kw)
        steps_h = [step_s * timeline.pace / 3600 for step_s in timeline.steps_s]
        steps = list(zip(generations, steps_h, strict=True))
        for frame in dict.fromkeys(ranked[:1] + ranked[len(ranked) // 2 :][:1]):
            if found := self.at(frames[frame]):
                return RunCurtailment(
                    **vars(found),
                    t_s=timeline.times_s[frame],
                    curtailed_kwh=sum([each.curtailed_kw * hours for each, hours in steps]),
                    available_kwh=sum([each.available_kw * hours for each, hours in steps]),
                )
        return None


def _with_limit(network: Network) -> Network:
    control = network.control.model_copy(update={"limit": network.control.limit or SUGGESTED_LIMIT})
    return Network(network.grid.model_copy(update={"control": control}))


def _needless(
    generation: _Generation, limited: Solution | SiteSolution, *, controller: str | None
) -> Curtailment | None:
    """Compare with the optimum under a limit, since curtailing may also keep a voltage in its band."""
    least_kw = _generation_in(limited.assessment).curtailed_kw
    is_sound = not isinstance(limited, SiteSolution) or (limited.converged and not limited.violations)
    if not is_sound or is_overloaded(limited.worst_loading) or not generation.curtails_notably_more(least_kw):
        return None
    return Curtailment(
        curtailed_kw=generation.curtailed_kw,
        available_kw=generation.available_kw,
        limit=limited.grid.control.limit or SUGGESTED_LIMIT,
        controller=controller,
        curtailed_at_limit_kw=least_kw,
        loading_at_limit=limited.max_loading,
    )


def _generation_in(found: Assessment) -> _Generation:
    """The curtailed and the available renewable power. A supplier scheduled at its maximum counts as such."""
    state = found.state
    curtailed_kw = found.withheld_kw("pv")
    available_kw = curtailed_kw + sum([each.p_kw for each in state.devices if each.role == "pv"])
    for bus, supplier in found.network.suppliers.items():
        schedule_kw = clamp(supplier.p_kw, state.min_kw[bus], state.max_kw[bus])
        is_running = state.supplying[bus] and state.energised[bus]
        if is_running and not supplier.external and 0 < state.max_kw[bus] <= schedule_kw + 1e-6:
            curtailed_kw += withheld_kw(wish_kw=schedule_kw, p_kw=max(state.setpoints_kw[bus], 0.0))
            available_kw += schedule_kw
    return _Generation(curtailed_kw=curtailed_kw, available_kw=available_kw)
