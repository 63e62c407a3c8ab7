"""All the devices of one bus as one supplier, which is how the paper's laws see a site."""

from collections.abc import Mapping
from itertools import groupby

from evengrid_grid.devices.offer import Offer
from evengrid_grid.state import FREE, DeviceSetPoint
from evengrid_plant.devices.device import Device, Injection
from evengrid_plant.devices.mains import SimulatedMains
from evengrid_plant.devices.site_device import SimulatedDevice


class Aggregate(Device):
    """Call `refresh` after any change to a member."""

    def __init__(self, members: list[SimulatedDevice]) -> None:
        super().__init__(wish_kw=0.0)
        self.members = members
        self._asked_as_one = False
        self.refresh()

    @property
    def offer(self) -> Offer:
        return self._offer

    @property
    def setpoint_kw(self) -> float:
        """Its members' active set-points. Reactive power that is asked of them may keep them below."""
        return sum([each.setpoint_kw for each in self._running])

    @property
    def injection(self) -> Injection:
        return Injection(
            p_kw=sum([each.injection.p_kw for each in self._running]),
            q_kvar=sum([each.injection.q_kvar for each in self._running]),
        )

    @property
    def at_rest(self) -> bool:
        return all(each.at_rest for each in self._running)

    @property
    def is_balancing(self) -> bool:
        return any(isinstance(each, SimulatedMains) for each in self._running)

    @property
    def is_asked(self) -> bool:
        return any(each.asked != FREE for each in self.members)

    def refresh(self) -> None:
        running = self._running = [each for each in self.members if each.online]
        offers = [each.offer for each in running]
        self.online = bool(running)
        self.forming = any(each.forming for each in running)
        self._offer = Offer(
            min_kw=sum([offer.min_kw for offer in offers]),
            max_kw=sum([offer.max_kw for offer in offers]),
            wish_kw=sum([offer.wish_kw for offer in offers]),
            cost_per_kwh=0.0 if self.is_balancing else 1.0,
            droop_kw_per_hz=sum([offer.droop_kw_per_hz for offer in offers]),
        )
        if self._asked_as_one:
            self._share_out()

    def advance(self, span_s: float) -> None:
        for each in self.members:
            if not each.at_rest:
                each.advance(span_s)

    def request(self, setpoint_kw: float, droop_kw_per_hz: float | None = None) -> None:
        self.requested_kw = setpoint_kw
        self._asked_as_one = True
        self.refresh()

    def ask_each(self, setpoints: Mapping[str, DeviceSetPoint]) -> None:
        self._asked_as_one = False
        for each in self.members:
            each.ask(setpoints.get(each.part.id, FREE))
        self.refresh()

    def return_to_schedule(self) -> None:
        self._asked_as_one = False
        for each in self.members:
            each.return_to_schedule()
        self.refresh()

    def _share_out(self) -> None:
        """The cheapest move first. Those of equal cost move in proportion to their room."""
        left_kw = self.requested_kw - self._offer.wish_kw
        by_cost = sorted(self._running, key=lambda each: each.offer.cost_per_kwh)
        for _, equals in groupby(by_cost, key=lambda each: each.offer.cost_per_kwh):
            rooms_kw = {each: _room_kw(each.offer, rising=left_kw > 0) for each in equals}
            room_kw = sum(rooms_kw.values())
            used = min(left_kw / room_kw, 1.0) if room_kw else 0.0
            left_kw = left_kw - room_kw if used == 1 or not room_kw else 0.0
            for each, its_room_kw in rooms_kw.items():
                each.request(each.offer.wish_kw + used * its_room_kw)


def _room_kw(offer: Offer, *, rising: bool) -> float:
    return (offer.max_kw if rising else offer.min_kw) - offer.wish_kw
