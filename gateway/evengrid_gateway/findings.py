"""What a gateway has no reading of, or cannot trust."""

from collections.abc import Iterator, Sequence, Set

from evengrid_broker.protocol.telemetry import Gap, GapKind
from evengrid_gateway.bus import RealBus
from evengrid_gateway.driver import NOT_YET
from evengrid_gateway.estimation import StateEstimate
from evengrid_gateway.field import Field
from evengrid_gateway.readings import Asleep, DeviceError

UNLIMITED = "so it cannot be limited, and the other devices must make up for it"


def unguarded(buses: Sequence[RealBus], best: StateEstimate) -> Iterator[tuple[str, str]]:
    """Even with every reading that the file promises. Yields a name and what is said of it."""
    for bus in buses:
        if lack := bus.lack(best):
            fate = "is NOT GUARDED, and all from it on stays at its fallback"
            yield f"bus {bus.own.id}", f"{fate}: {lack} has no meter and cannot be estimated"
        for device in bus.devices:
            if device.part.kind != "grid" and not device.writer:
                yield device.part.id, f"{'is only read' if device.driver else 'has no address'}, {UNLIMITED}"


def failed_sources(field: Field, *, read: Set[str]) -> Iterator[Gap]:
    """`read` has the devices whose power is known, which the mains' may be without its meter."""
    for branch, driver in field.meters.items():
        if isinstance(missing := driver.latest, DeviceError):
            yield Gap(kind="meter", name=branch.line.name, reason=str(missing))
    for device in field.devices:
        name = device.part.id
        if isinstance(device.latest, DeviceError) and (device.driver or name not in read):
            is_expected = isinstance(device.latest, Asleep) or not device.driver
            is_idle = device.part.kind in ("pv", "generator") or not device.driver
            kind: GapKind = "meter" if name in read else "device"
            yield Gap(kind=kind, name=name, reason=str(device.latest), is_fault=not (is_expected and is_idle))


def unknowns(buses: Sequence[RealBus], estimate: StateEstimate) -> Iterator[Gap]:
    for bus in buses:
        if bus.uplink and not estimate.ends(bus.uplink):
            yield Gap(
                kind="line", name=bus.uplink.line.name, reason="no meter reads it, and it cannot be estimated"
            )
        if bus.own.id not in estimate.voltages:
            yield Gap(kind="bus", name=bus.own.id, reason="nothing gives its voltage")


def doubts(buses: Sequence[RealBus]) -> Iterator[str]:
    for bus in buses:
        if bus.is_doubted:
            yield f"{bus.own.id}: its readings do not add up; check the meters' signs, and its load_kw"


def faults_of(gaps: Sequence[Gap], troubles: Sequence[str]) -> dict[str, str]:
    """Each under the words that will tell of its end."""
    told = [gap for gap in gaps if gap.is_fault and gap.reason != str(NOT_YET)]
    faults = {f"{gap.title} has a reading again": f"NO READING of {gap.title}: {gap.reason}" for gap in told}
    return faults | {f"this is over: {text}": text for text in troubles}
