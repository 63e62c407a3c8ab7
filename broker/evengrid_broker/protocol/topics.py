"""Topic names. Ids never contain / + or #, so they go into a topic as they are."""

from dataclasses import dataclass

ROOT = "evengrid"
ANY = "+"


@dataclass(frozen=True)
class Topics:
    grid: str

    def under(self, *levels: str) -> str:
        return "/".join((ROOT, self.grid, *levels))

    def meter(self, bus: str) -> str:
        return self.under("meter", bus)

    def link(self, sender: str, receiver: str) -> str:
        return self.under("link", sender, receiver)

    def setpoint(self, bus: str) -> str:
        return self.under("setpoint", bus)

    def status(self, bus: str) -> str:
        return self.under("status", bus)

    def gateway(self, first_bus: str) -> str:
        return self.under("gateway", first_bus)

    def border(self, sender: str, receiver: str) -> str:
        return self.under("border", sender, receiver)

    def override(self, bus: str) -> str:
        return self.under("override", bus)

    def command(self, *levels: str) -> str:
        return self.under("cmd", *levels)

    @property
    def state(self) -> str:
        return self.under("state")

    @property
    def snapshot(self) -> str:
        return self.under("snapshot")

    @property
    def event(self) -> str:
        return self.under("event")

    @property
    def reply(self) -> str:
        return self.under("reply")


def levels_of(topic: str) -> list[str]:
    """What follows evengrid/<grid>/ in a topic."""
    return topic.split("/")[2:]
