"""The ways in which makes depart from SunSpec, by the manufacturer's name in the common model."""

import re
from typing import NamedTuple


class Make(NamedTuple):
    is_enable_in_flash: bool = False
    is_limit_write_only: bool = False
    acts_on_enable: bool = False
    is_timer_unstoppable: bool = False
    limit_template: str = ""
    """The template that limits it, if it has no SunSpec model for that."""


MAKES = {
    # SMA's Modbus manuals, and register dumps of a Sunny Boy
    "sma": Make(is_enable_in_flash=True, is_limit_write_only=True),
    # Fronius's Modbus manual, and sunspec_updater.cpp in victronenergy/dbus-fronius
    "fronius": Make(acts_on_enable=True),
    # the page on quirks in g4bri3lDev/kaco-modbus, measured on firmware V5.53
    "kaco": Make(is_timer_unstoppable=True),
    "solaredge": Make(limit_template="solaredge-limit"),
}


def make_of(manufacturer: str) -> Make:
    first_word = re.split(r"[^a-z]", manufacturer.strip().lower())[0]
    return MAKES.get(first_word, Make())
