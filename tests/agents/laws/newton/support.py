from benchmarks.solve_log import STILL_CLOCK, LoggedWorld
from evengrid import read_grid
from evengrid_grid.schema.scenario import Communication, Scenario


class TellingWorld(LoggedWorld):
    """Keeps the agents' remarks and set-point messages."""

    def __init__(self, site, **network):
        scenario = Scenario(speed_up=STILL_CLOCK, network=Communication(**network))
        super().__init__(site.model_copy(update={"scenario": scenario}))
        self.remarks = []
        self.orders = []

    def _publish(self, bus, output):
        self.remarks += [f"{bus}: {text}" for _, text in output.remarks]
        self.orders += [output.setpoint] if output.setpoint else []
        super()._publish(bus, output)

    def settled(self):
        assert self.run_until_quiet(at_most_s=300)
        return self.point()


def with_devices(site, **changes):
    devices = [each if each.kind == "grid" else each.model_copy(update=changes) for each in site.devices]
    return site.model_copy(update={"devices": tuple(devices)})


def whole_farm():
    """With its day, which the fallback limits are worked out from."""
    return read_grid("farm")


def powers(point):
    return {name: complex(each.p_kw, each.q_kvar) for name, each in point.devices.items()}
