"""The built-in controllers. An entry here is all that files, flags, reports and the dashboard need of one."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Controller:
    law: str
    """The class that the agents run, as module:Class. Only those that run it import it."""
    title: str
    """Its name in legends, which may hold {central_delay_s}."""
    description: str
    """Its explanation on the dashboard."""
    colour: str
    curve_width: float = 1.4
    """Its width in figures. Thinner curves lie on top, so that curves that coincide all stay visible."""
    shortest_interval_s: float = 0.02
    """The least time between two readings or estimates, unless the grid sets its own."""
    heeds_limit: bool = False
    seeks_optimum: bool = True
    in_control_room: bool = False
    """Whether the plant's control room moves the set-points, and the agents only estimate."""
    fails_safe: bool = False
    """Whether devices go to their fallback limits when communication fails."""
    sums_phases: bool = False
    """Whether it steers by each line's power over all phases, and so cannot run on an unbalanced site."""
    formats: tuple[int, ...] = (1, 2)
    """The formats of the grid files that it runs on."""


_ESTIMATING_ONLY = "evengrid_agents.laws.law:NoControl"

CONTROLLERS = {
    "consensus": Controller(
        law="evengrid_agents.laws.consensus:ConsensusLaw",
        title="agents, consensus law",
        description="Each supplier estimates the worst loading downstream of it, and gives way if that is "
        "above the others\u2019. As the estimates draw together, the worst loading falls, though not always "
        "to the optimum.",
        colour="#0072B2",
        curve_width=1.9,
        sums_phases=True,
    ),
    "exact": Controller(
        law="evengrid_agents.laws.exact.law:ExactLaw",
        title="agents, exact law",
        description="The agents pass a few numbers up and down the tree until they have the set-points "
        "that a central solver would choose.",
        colour="#009E73",
        curve_width=1.2,
        shortest_interval_s=0.1,  # its estimates only feed the displays
        heeds_limit=True,
        sums_phases=True,
    ),
    "newton": Controller(
        law="evengrid_agents.laws.newton.law:NewtonLaw",
        title="agents, newton law",
        description="The agents take Newton steps up and down the tree, on active and reactive power, until "
        "lines and voltages are within their limits at the least cost.",
        colour="#000000",
        curve_width=1.0,
        shortest_interval_s=0.1,
        heeds_limit=True,
        fails_safe=True,
        formats=(2,),
    ),
    "secondary": Controller(
        law="evengrid_agents.laws.secondary:SecondaryLaw",
        title="agents, secondary law",
        description="The suppliers move their droops until their estimates of the loading downstream "
        "agree, and restore the frequency.",
        colour="#CC79A7",
        formats=(1,),
    ),
    "central": Controller(
        law=_ESTIMATING_ONLY,
        title="central, {central_delay_s:g} s late",
        description="For comparison, this run has one after all: it moves the set-points, after a delay, "
        "and the agents only estimate.",
        colour="#E69F00",
        curve_width=2.5,
        heeds_limit=True,
        in_control_room=True,
        formats=(1,),
    ),
    "volt-var": Controller(
        law="evengrid_agents.laws.volt_var:VoltVarLaw",
        title="local volt-var and volt-watt",
        description="Each inverter answers the voltage at its own bus, by the default curves of IEEE 1547. "
        "It knows nothing of the lines, so they may stay overloaded.",
        colour="#D55E00",
        curve_width=2.2,
        shortest_interval_s=0.1,
        seeks_optimum=False,
        formats=(2,),
    ),
    "none": Controller(
        law=_ESTIMATING_ONLY,
        title="no control",
        description="For comparison, the control is off in this run: the agents only estimate, and no "
        "set-point moves.",
        colour="#777777",
        curve_width=3.2,
        seeks_optimum=False,
    ),
}

DEFAULT_CONTROLLER = "consensus"
"""The controller of a grid that names none. A user's own law gets this one's timing and gains."""
DEFAULT_SITE_CONTROLLER = "newton"


def controllers_of(file_format: int, *, is_unbalanced: bool = False) -> list[str]:
    return [
        name
        for name, each in CONTROLLERS.items()
        if file_format in each.formats and not (is_unbalanced and each.sums_phases)
    ]
