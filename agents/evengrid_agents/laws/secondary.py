"""The paper's variant: its law moves the droops, while distributed averaging PI restores the frequency.

Each supplier integrates its frequency offset into a correction, in Hz, that is also drawn to the
suppliers' mean. Its set-point is schedule - droop * correction. So the droops share out the
mismatch between schedule and load, and nothing else: a larger droop means more power in a deficit
and less in a surplus, and with no mismatch the law has no authority and holds still.
"""

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig, OwnSupplier
from evengrid_agents.laws.consensus import consensus_terms
from evengrid_agents.laws.law import Decision, Law, LocalView
from evengrid_broker.protocol.messages import DROOP_RANGE, Inverter

NO_MISMATCH_HZ = 1e-3
AT_NOMINAL_HZ = 3e-5
_NOTES = ("correction_hz", "suppliers", "can_rise", "can_fall")


class SecondaryLaw(Law):
    def __init__(self, config: AgentConfig) -> None:
        super().__init__(config)
        self._droop: float | None = None
        self._correction_hz = self._correction_rate = self._droop_rate = self._time_s = 0.0

    def decide(self, view: LocalView) -> Decision:
        heard = {name: link.notes or {} for name, link in view.heard.items()}
        totals = {key: sum(notes.get(key, 0.0) for notes in heard.values()) for key in _NOTES}
        inverter = view.meter.inverter
        if inverter and inverter.droop_kw_per_hz and self.config.supplier:  # it steers by the droop
            decision = self._control(view, inverter, self.config.supplier, totals)
        else:
            decision = Decision()
            self._droop = None
        for name, notes in heard.items():
            if view.heard[name].beta:
                # Rounded, so that the last digits are not news for ever.
                decision.notes[name] = {key: round(totals[key] - notes.get(key, 0.0), 6) for key in _NOTES}
        return decision

    def _control(
        self, view: LocalView, inverter: Inverter, own: OwnSupplier, totals: dict[str, float]
    ) -> Decision:
        """Integrate up to now, add this supplier to `totals`, and apply equation 6.5 to its droop."""
        config = self.config
        if self._droop is None:
            self._droop = inverter.droop_kw_per_hz
            self._correction_rate = 0.0
            self._droop_rate = 0.0
            self._correction_hz = (own.p_kw - inverter.setpoint_kw) / self._droop
        step_s = min(view.now_s - self._time_s, 2 * config.interval_s)
        self._time_s = view.now_s
        correction_hz = self._correction_hz = self._correction_hz + self._correction_rate * step_s
        least = DROOP_RANGE.low * own.droop_kw_per_hz
        most = DROOP_RANGE.high * own.droop_kw_per_hz
        has_authority = abs(correction_hz) > NO_MISMATCH_HZ
        if has_authority:
            # A droop beyond this one would ask for more than the supplier's limit.
            limit_kw = inverter.min_kw if correction_hz > 0 else inverter.max_kw
            most = max(least, min(most, (own.p_kw - limit_kw) / correction_hz))
        droop = self._droop = min(max(self._droop + self._droop_rate * step_s, least), most)
        setpoint_kw = inverter.within_limits(own.p_kw - droop * correction_hz)
        totals["correction_hz"] += correction_hz
        totals["suppliers"] += 1
        totals["can_rise"] += setpoint_kw < inverter.max_kw - 1e-9
        totals["can_fall"] += setpoint_kw > inverter.min_kw + 1e-9

        offset_hz = view.meter.frequency_hz - config.frequency_hz
        if totals["can_fall" if offset_hz > 0 else "can_rise"] < 0.5:
            offset_hz = 0.0  # nobody has room left, so integrating would only wind up
        error_hz = offset_hz - (correction_hz - totals["correction_hz"] / max(totals["suppliers"], 1))
        holding = view.waiting or view.cut_off or abs(error_hz) < AT_NOMINAL_HZ
        self._correction_rate = 0.0 if holding else config.k_frequency * error_hz
        self._droop_rate = 0.0
        terms = None
        if has_authority and not view.waiting:
            # In a surplus the largest droop gives the least power, and in a deficit the most.
            at_min = droop >= most if correction_hz > 0 else droop <= least
            at_max = droop <= least if correction_hz > 0 else droop >= most
            terms = replace(consensus_terms(config, view, at_min=at_min, at_max=at_max), moves_droop=True)
            self._droop_rate = -terms.rate_kw_per_s / correction_hz
        decision = Decision(
            setpoint_kw=setpoint_kw,
            droop_kw_per_hz=droop,
            saturated=not least < droop < most,
            consensus=terms,
        )
        if has_authority and totals["can_fall" if correction_hz > 0 else "can_rise"] < 0.5:
            # With everyone at a limit, droop alone holds the frequency, and must not be left weakened.
            decision.droop_kw_per_hz = max(droop, own.droop_kw_per_hz)
        if self._correction_rate or self._droop_rate:
            decision.wake_s = view.now_s + config.interval_s
        return decision
