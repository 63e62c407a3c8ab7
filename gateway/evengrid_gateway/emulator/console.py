"""The commands that can be typed to a running emulator, and the quirks that its devices can be given."""

import json
import shlex

from evengrid_broker.protocol.topics import Topics
from evengrid_broker.protocol.wire import Incoming
from evengrid_gateway.emulator.charge_point import EmulatedChargePoint
from evengrid_gateway.emulator.core import Emulator
from evengrid_gateway.emulator.wiring import WIRING_QUIRKS
from evengrid_grid.errors import EvengridError, suggestion
from evengrid_grid.schema.scenario import BUS_QUANTITIES
from evengrid_plant.commands import obey

FIXED_QUIRKS = WIRING_QUIRKS | {
    "legacy": "only the older models: 103, 120, 121, 123 and 124",
    "float": "floating-point models, 113 and 213",
    "odd-map": "the map starts at 50000, has a common model of 65 registers, and ends with 0",
    "no-timer": "no revert timers",
    "coarse": "readings in steps of 0.1 V, 0.1 A and 10 W, and limits in whole percent",
    "make:NAME": "the manufacturer's name, such as SMA",
    "standing-limit": "PV starts with a limit of 60%, as from the grid operator",
    "hides-battery": "a hybrid inverter does not give its battery's own power",
    "energy-only": "a charger sends only its energy, until it is told otherwise",
    "leftover": "a charger starts with another system's profile of full current, on top of all",
}
"""The quirks that change a device's wiring or register map, and so cannot be switched while it runs."""
QUIRKS = FIXED_QUIRKS | {
    "dead-timer": "a revert timer can be set, and does nothing",
    "drops-writes": "writes are acknowledged and dropped",
    "no-effect": "writes read back well, and change nothing",
    "overshoots": "a device gives or takes 3% more than it is set to",
    "undershoots": "a device gives or takes 3% less than it is set to",
    "needs-toggle": "a new value counts only once its enable has been off",
    "acts-on-enable": "a new value counts only once its enable is written again",
    "write-only": "a limit reads back as 0, and a named setting refuses reads",
    "timer-returns": "a revert timer starts at 300 s, and is back 5 s after it is set to 0",
    "function-6": "a lone register refuses function 16",
    "function-16": "function 6 is refused",
    "opposite": "a set-point acts with the opposite sign, though the readings are right",
    "two-wire": "only the first phase is wired",
    "currents-only": "a SunSpec meter gives each phase's current, but not its power",
    "totals-only": "a SunSpec meter or a charger gives neither the current nor the power of each phase",
    "shifting-scale": "the readings' scale factors change with every read",
    "zero-frames": "every seventh reply is all zeros",
    "night-blank": "without sun, the readings are not implemented",
    "night-errors": "without sun, reads get an exception",
    "one-connection": "a second connection is closed at once",
    "slow": "each reply takes 0.3 s",
    "late-replies": "every tenth reply takes 3 s",
    "noisy": "0.3% of noise on powers and currents, and 0.03% on voltages",
    "unbalanced": "the phases' currents differ by 10% either way, and their voltages by 0.5%",
    "reversed": "a meter has the opposite sign to its entry's",
    "reversed-kvar": "reactive power has the opposite sign to its entry's, in readings and writes",
    "no-tx-profile": "a charger rejects each TxProfile",
    "ignores-tx-profile": "a charger accepts a TxProfile, and does not follow it",
    "tx-profile-only": "a charger takes only a relative TxProfile",
    "station-only": "a charger takes only a ChargePointMaxProfile",
    "level-0": "a charger takes only stack level 0",
    "relative-only": "a charger takes only relative profiles",
    "watts-only": "a charger takes limits only in watts",
    "kilo-units": "a charger reports in kW and kWh",
    "no-trigger": "a charger sends nothing when it is asked to",
    "needs-start": "a charger waits for a card or a remote start",
    "drops-offline": "a charger loses its profiles with its connection",
    "slow-redial": "a charger takes 30 s to dial in again",
    "wrong-clock": "a charger's clock is ten minutes behind, and cannot be set",
    "needs-8-a": "a car does not charge below 8 A",
    "gives-up": "a car stays off after its fifth pause",
}
USAGE = (
    "type `unplug NAME`, `plug NAME`, `redial CHARGER`, `quirk NAME QUIRK`, `mend NAME QUIRK` or "
    "`set NAME KEY=VALUE`"
)


def run_command(emulator: Emulator, typed: str) -> str:
    """Carries out a typed line, and returns a confirmation. Raises `EvengridError` if it is refused."""
    try:
        words = shlex.split(typed)
    except ValueError:
        words = []
    match words:
        case ["plug" | "unplug" as verb, name]:
            for unit in emulator.units_of(name):
                unit.is_plugged = verb == "plug"
            return f"{name} is {verb}ged"
        case ["redial", name]:
            for unit in emulator.units_of(name):
                if not isinstance(unit, EmulatedChargePoint):
                    raise EvengridError(f"{name} is no charger; `unplug` and `plug` it")
                unit.must_redial = True
            return f"{name} hangs up, and dials in again"
        case ["quirk" | "mend" as verb, name, quirk]:
            if check_quirk(quirk) in FIXED_QUIRKS:
                raise EvengridError(f"{quirk} is fixed at the start; give it with --quirk")
            for unit in emulator.units_of(name):
                (unit.quirks.add if verb == "quirk" else unit.quirks.discard)(quirk)
            return f"{name} {'has' if verb == 'quirk' else 'no longer has'} the quirk {quirk}"
        case ["set", name, *settings] if settings:
            _set(emulator, name, settings)
            return ""  # the plant logs the change
    raise EvengridError(USAGE)


def check_quirk(quirk: str) -> str:
    """Returns the quirk's key in `QUIRKS`, whatever its argument. Raises `EvengridError` if there is none."""
    for key in QUIRKS:
        if key.partition(":")[:2] == quirk.partition(":")[:2]:
            return key
    hint = suggestion(quirk, QUIRKS) or f"; the quirks are {', '.join(QUIRKS)}"
    raise EvengridError(f"unknown quirk {quirk[:60]!r}{hint}")


def _set(emulator: Emulator, name: str, settings: list[str]) -> None:
    try:
        fields = {key: json.loads(value) for key, value in (each.split("=") for each in settings)}
    except (ValueError, RecursionError):
        raise EvengridError("a setting is like available_kw=20, load_kw=5 or online=false") from None
    kind = "load" if fields.keys() & BUS_QUANTITIES else "device"
    topic = Topics(emulator.plant.grid.name).command(kind, name)
    reply = obey(emulator.plant, Incoming(topic, json.dumps(fields).encode(), retained=False))
    if not reply.accepted:
        raise EvengridError(reply.reason)
