"""What is wrong with real devices, for the line that sums up a site."""

from evengrid_broker.protocol.telemetry import GatewayState
from evengrid_grid.notes import listed

MOST_NAMES = 3


def gateway_faults(gateways: GatewayState) -> list[str]:
    unread = [gap.title for gap in gateways.missing if gap.is_fault]
    faults = [f"NO READING of {listed(unread, MOST_NAMES)}"] if unread else []
    return [*faults, f"TROUBLE at {listed(gateways.troubles, 1)}"] if gateways.troubles else faults
