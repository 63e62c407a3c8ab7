"""The paper's distributed control law (equation 6.5), with all three cases."""

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.law import Decision, Law, LocalView
from evengrid_broker.protocol.telemetry import ConsensusCase, ConsensusTerms

DEADBAND = 1e-4
"""Estimates this close count as agreed. It exceeds the error of sending on change, so nothing creeps."""


class ConsensusLaw(Law):
    def decide(self, view: LocalView) -> Decision:
        inverter = view.meter.inverter
        if not inverter:
            return Decision()
        at_min = view.setpoint_kw <= inverter.min_kw
        at_max = view.setpoint_kw >= inverter.max_kw
        terms = consensus_terms(self.config, view, at_min=at_min, at_max=at_max)
        return Decision(rate_kw_per_s=terms.rate_kw_per_s, consensus=None if view.waiting else terms)


def consensus_terms(config: AgentConfig, view: LocalView, *, at_min: bool, at_max: bool) -> ConsensusTerms:
    """The rate dP/dt of equation 6.5, with its case and inputs. Case 6.5a is equation 6.4 applied to P."""
    others = view.others
    phi = view.estimate
    saturated_max = None
    case: ConsensusCase
    if not (at_min or at_max) and others.unsaturated_count == others.count:
        case = "6.5a"
        mean = view.average
    else:
        case = "6.5b"
        mean = (phi + others.unsaturated_total) / (1 + others.unsaturated_count)
        # A part that is cut off must keep the sum of its set-points, which this term would move.
        saturated_max = None if view.cut_off else others.saturated_max
    rate = -config.k_p * (phi - mean)
    if saturated_max is not None:
        rate -= config.k_p_gamma * (mean - saturated_max)
    if (at_min and rate <= 0) or (at_max and rate >= 0):  # the paper's zeta is 0
        case = "6.5c"
        rate = 0.0
    elif abs(rate) < config.k_p * DEADBAND:
        rate = 0.0
    return ConsensusTerms(case=case, rate_kw_per_s=rate, estimate=phi, mean=mean, saturated_max=saturated_max)
