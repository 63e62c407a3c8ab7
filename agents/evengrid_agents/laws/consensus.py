"""The paper's control law (its equation 6.5), with all three cases."""

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.law import Decision, Law, LocalView

DEADBAND = 1e-4
"""Estimates this close count as agreed. It exceeds the error of sending on change, so nothing creeps."""


class ConsensusLaw(Law):
    def decide(self, view: LocalView) -> Decision:
        inverter = view.meter.inverter
        if not inverter:
            return Decision()
        at_min = view.setpoint_kw <= inverter.min_kw
        at_max = view.setpoint_kw >= inverter.max_kw
        rate = consensus_rate(self.config, view, at_min=at_min, at_max=at_max, keep_total=view.cut_off)
        return Decision(rate_kw_per_s=rate)


def consensus_rate(
    config: AgentConfig, view: LocalView, *, at_min: bool, at_max: bool, keep_total: bool
) -> float:
    """dP/dt in kW/s. `keep_total` leaves out the one term that moves the sum of the set-points."""
    others = view.others
    phi = view.estimate
    if not (at_min or at_max) and others.unsaturated_count == others.count:
        rate = -config.k_p * (phi - view.average)
    else:
        unsaturated_average = (phi + others.unsaturated_total) / (1 + others.unsaturated_count)
        rate = -config.k_p * (phi - unsaturated_average)
        if not keep_total:
            rate -= config.k_p_gamma * (unsaturated_average - others.saturated_max)
    if (at_min and rate < 0) or (at_max and rate > 0) or abs(rate) < config.k_p * DEADBAND:
        return 0.0
    return rate
