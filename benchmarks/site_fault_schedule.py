"""One seeded schedule of faults on one random site, and the newton law's promises checked along it."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field

from benchmarks.broken_links import POOR_NETWORK, Disturbance, MeteredWorld, breakdowns
from benchmarks.site_quality import quality_of
from evengrid.configuring.settings import with_settings
from evengrid.solving.fallback import work_out_fallback
from evengrid.solving.optimum import SiteSolution, optimum_at
from evengrid.solving.steady_site import SteadySite
from evengrid_agents.core import Output
from evengrid_grid.devices.flexible_load import FlexibleLoad
from evengrid_grid.devices.kind import Converter
from evengrid_grid.devices.pv import Pv
from evengrid_grid.devices.registry import SiteDevice
from evengrid_grid.network import Network
from evengrid_grid.points import SitePoint, site_point_of
from evengrid_grid.random_grids import random_site
from evengrid_grid.schema.site import Site
from evengrid_grid.state import DeviceReading, DeviceSetPoint

SETTLE_S = 22.0
"""To notice a silence, wait out the fallback's time, and solve again."""
MOST_RESTARTS = 3
MOST_HEALING_S = 120.0
ROUNDING = 1e-4
"""Of a loading, a voltage in pu, or a device's size."""


@dataclass
class Outcome:
    checks: int = 0
    """Settled states in which the fallback alone would have kept every limit."""
    unsafe: list[str] = field(default_factory=list)
    """What was wrong in those that did not."""
    blackouts: int = 0
    """An island went dark and came back, not at once after a disturbance but while it settled."""
    outside_limits: bool = False
    """An agent sent a set-point beyond a device's limits."""
    after_healing: str = ""
    """How it missed the optimum, if it did."""
    healing_s: float = 0.0
    """Until it was first looked at and found at the optimum."""


class AuditedSiteWorld(MeteredWorld):
    grid: Site

    def _publish(self, bus: str, output: Output) -> None:
        ac = self._newest[bus].ac if output.setpoint else None
        for part in self.grid.devices:
            if ac and output.setpoint and (asked := (output.setpoint.devices or {}).get(part.id)):
                self.outside_limits |= not _is_within(part, ac.devices[part.id], asked)
        super()._publish(bus, output)


def _is_within(part: SiteDevice, reading: DeviceReading, asked: DeviceSetPoint) -> bool:
    """A ceiling may be above the sun, or above a load's demand."""
    least_kw = -(part.rated_kw or math.inf) if isinstance(part, FlexibleLoad) else reading.min_kw
    most_kw = part.rated_kva if isinstance(part, Pv) else reading.max_kw
    if asked.p_kw is not None and not least_kw <= asked.p_kw <= most_kw:
        return False
    if asked.q_kvar is None or not isinstance(part, Converter):
        return asked.q_kvar is None
    span = part.kvar_range
    if not (span.low <= asked.q_kvar <= span.high if span else reading.forming):
        return False
    return math.hypot(asked.p_kw or 0.0, asked.q_kvar) <= part.rated_kva * (1 + ROUNDING)


class SiteSchedule:
    """Bursts of one to three disturbances, 1 ms to 3 s apart, each followed by time to settle."""

    def __init__(self, seed: int, tell: Callable[[str], None] = lambda text: None) -> None:
        self._random = random.Random(f"site faults {seed}")
        self._tell = tell
        site = with_settings(random_site(seed, 10), network=POOR_NETWORK if seed % 3 == 0 else None)
        self._limits_kw = work_out_fallback(site).limits_kw
        devices = [
            each.model_copy(update={"fallback_kw": self._limits_kw.get(each.id)}) for each in site.devices
        ]
        self._site = site.model_copy(update={"devices": tuple(devices)})
        self.world = AuditedSiteWorld(self._site, seed=seed)
        self.outcome = Outcome()

    def play(self) -> Outcome:
        world = self.world
        rng = self._random
        self._wait(4.0)
        for _ in range(3):
            for _ in range(rng.randint(1, 3)):
                self._wait(math.exp(rng.uniform(math.log(1e-3), math.log(3))))
                self._tell(f"{world.now_s:8.3f} s  {self._disturb()}")
            self._settle()
            self._compare_with_fallback()
        world.heal()
        healed_s = world.now_s
        self._settle()
        while self._misses_optimum() and world.now_s < healed_s + MOST_HEALING_S:
            self._wait(10.0)
        self.outcome.healing_s = world.now_s - healed_s
        self.outcome.outside_limits = world.outside_limits
        return self.outcome

    def _wait(self, span_s: float) -> None:
        self.world.run_until(self.world.now_s + span_s)
        self.world.catch_up()

    def _settle(self) -> None:
        """An island that goes dark on the way starts again, and so does the time."""
        self._wait(1.5)
        notices = self.world.plant.notices
        for _ in range(MOST_RESTARTS):
            notices.clear()
            self._wait(SETTLE_S)
            if not any(each.text.startswith("energised again") for each in notices):
                return
            self.outcome.blackouts += 1

    def _disturb(self) -> str:
        world = self.world
        rng = self._random
        bus = rng.choice(self._site.buses)
        part = rng.choice(self._site.devices)
        line = rng.choice(self._site.lines)
        ends = (line.from_bus, line.to_bus)
        plant = world.snapshot()
        assert plant.ac
        is_on = plant.ac.devices[self._site.devices.index(part)].online
        is_closed = plant.closed[self._site.lines.index(line)]
        key = "available_kw" if isinstance(part, Pv) else "demand_kw"
        perform = world.performing
        load_kw = bus.load_kw * rng.uniform(0, 1.5)
        wish = perform(device=part.id, **{key: part.size_kva * rng.uniform(0, 1.2)})
        choices = [
            *breakdowns(world, bus.id, ends),
            Disturbance(
                4, f"step the load at {bus.id} to {load_kw:.1f} kW", perform(bus=bus.id, load_kw=load_kw)
            ),
            Disturbance(6 * isinstance(part, Pv | FlexibleLoad), f"change {key} of {part.id}", wish),
            Disturbance(1, f"switch {part.id}", perform(device=part.id, online=not is_on)),
            Disturbance(1, f"switch {line.name}", perform(line=ends, closed=not is_closed)),
        ]
        (chosen,) = rng.choices(choices, [each.weight for each in choices])
        chosen.action()
        return chosen.text

    def _compare_with_fallback(self) -> None:
        snapshot = self.world.snapshot()
        steady = SteadySite(Network(self._site))
        steady.restore(snapshot)
        steady.settle()
        devices = steady.equipment.by_id
        steady.ask({name: devices[name].reading().held_to(each) for name, each in self._limits_kw.items()})
        steady.settle()
        fallback = steady.point()
        settled = site_point_of(Network(self._site), snapshot)
        self._tell(
            f"{self.world.now_s:8.3f} s  {quality_of(settled)}; at the fallback {quality_of(fallback)}"
        )
        if not _is_unsafe(fallback) and set(fallback.dark) <= set(settled.dark):
            self.outcome.checks += 1
            if _is_unsafe(settled) or settled.dark != fallback.dark:
                self.outcome.unsafe.append("; ".join(settled.violations))

    def _misses_optimum(self) -> bool:
        self.outcome.after_healing = ""
        snapshot = self.world.snapshot()
        best = optimum_at(Network(self._site), snapshot)
        assert isinstance(best, SiteSolution)
        healed = site_point_of(Network(self._site), snapshot)
        if not best.converged:
            self.outcome.after_healing = "solve does not converge"
        elif not set(healed.dark) <= set(best.dark):
            self.outcome.after_healing = f"dark: {', '.join(healed.dark)}"
        elif healed.dark == best.dark and not quality_of(healed).is_as_good_as(quality_of(best)):
            self.outcome.after_healing = f"{quality_of(healed)}, where solve has {quality_of(best)}"
        self._tell(f"{self.world.now_s:8.3f} s  healed: {self.outcome.after_healing or 'at the optimum'}")
        return bool(self.outcome.after_healing)


def _is_unsafe(point: SitePoint) -> bool:
    """Of what is live."""
    is_beyond = point.max_loading > 1 + ROUNDING or quality_of(point).excess_pu > ROUNDING
    return is_beyond or bool(point.beyond_limits) or point.is_frequency_alarming
