"""What the newton law sends for its queue of chargers. `evengrid_grid.charging` has the method.

A report has one claim for each car behind the line, so it alone of the law's messages grows with the site.
"""

from typing import Annotated

from msgspec import Meta

from evengrid_broker.protocol.wire import Count
from evengrid_grid.charging.claims import MOST_CLAIMS, Claim
from evengrid_grid.numeric import NonNegative, Real, WireArray
from evengrid_grid.phases import ByPhase

_ByClaim = Annotated[list[NonNegative], Meta(max_length=MOST_CLAIMS)]


class QueueReport(WireArray, frozen=True):
    """Sent inward. Powers count positive where they are drawn."""

    serial: Count
    claims: Annotated[list[Claim], Meta(max_length=MOST_CLAIMS)]
    firm_kw: ByPhase
    firm_kvar: ByPhase
    """The subtree's other demand in its worst recent case, with the losses."""
    drawn_kw: ByPhase
    """What the loads in the queue draw now."""
    drop_pu: ByPhase
    """How far that lowers the subtree's voltages, at most."""
    spare_pu: ByPhase
    """How far its lowest voltages are above their band's end."""
    settles_s: NonNegative
    """The time until its slowest load has followed a lower grant."""


class QueueGrant(WireArray, frozen=True):
    """Sent outward, in answer to the report with this serial. Its lists follow that report's claims."""

    serial: Count
    powers_kw: _ByClaim
    short_kwh: _ByClaim
    """What each car is going to lack at its departure."""
    rises_after_s: NonNegative
    """A grant falls at once, and rises only after this time, in which the others have fallen."""
    supply_kw: Real
    """The room at the root. No subtree plans for more."""
