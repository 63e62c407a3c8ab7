"""The ways in which an emulated device can be as awkward as real ones are said to be."""

from collections.abc import Set

MAP_QUIRKS = {
    "legacy": "only the older models: 103, 120, 121, 123 and 124",
    "float": "floating-point models, 113 and 213",
    "odd-map": "the map starts at 50000, has a common model of 65 registers, and ends with 0",
    "no-timer": "no revert timers",
    "coarse": "readings in steps of 0.1 V, 0.1 A and 10 W, and limits in whole percent",
}
"""These are fixed at the start."""
QUIRKS = MAP_QUIRKS | {
    "dead-timer": "a revert timer can be set, and does nothing",
    "drops-writes": "writes are acknowledged and dropped",
    "no-effect": "writes read back well, and change nothing",
    "overshoots": "a device gives or takes 3% more than it is set to",
    "undershoots": "a device gives or takes 3% less than it is set to",
    "needs-toggle": "a new value counts only once its enable has been off",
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
}


def as_followed(power: float | None, quirks: Set[str]) -> float | None:
    """What a device makes of its set-point."""
    return power and power * (1 + 0.03 * (("overshoots" in quirks) - ("undershoots" in quirks)))
