"""Writes docs/keys.md from the docstrings of a file's keys, and docs/commands.md from the commands' help."""

import json
from argparse import SUPPRESS, ArgumentParser
from collections.abc import Iterator

from evengrid.cli.dispatch import COMMANDS, EXIT_STATUS, module_of
from evengrid_gateway.entries import ENTRY_KINDS
from evengrid_gateway.ocpp.access import OcppAccess
from evengrid_grid.devices.registry import BUILT_IN
from evengrid_grid.files.schema import Schema, definitions_of, grid_schema
from tools.install import ROOT

NOTICE = "<!-- Written by `make reference`. Edit the source's docstrings and help instead. -->"
SECTIONS = {
    "A site": ["Site"],
    "A bus, in either model": ["SiteBus", "Bus"],
    "A bus of a site": ["SiteBus"],
    "A line or transformer": ["SiteLine"],
    "A tap changer": ["TapChanger"],
    "Any device": [kind.__name__ for kind in BUILT_IN],
    "Kind `grid`": ["Mains"],
    "Any generation or storage": ["Pv", "Wind", "Hydro", "Biomass", "Battery", "Generator"],
    "Kinds `pv`, `wind`, `hydro` and `biomass`": ["Pv", "Wind", "Hydro", "Biomass"],
    "Batteries and generators": ["Battery", "Generator"],
    "Kind `battery`": ["Battery"],
    "Kind `generator`": ["Generator"],
    "Kind `load`": ["FlexibleLoad"],
    "Kind `charger`": ["Charger"],
    "`control`, in either model": ["SiteControl", "Control"],
    "`control`, on a site": ["SiteControl"],
    "`relay`": ["Relay"],
    "`scenario`": ["Scenario"],
    "An event": ["Event"],
    "A profile from a file": ["ProfileFile"],
    "An inline profile": ["Profile"],
    "A session": ["ChargingSession"],
    "Sessions from a file": ["SessionFile"],
    "The simulated `network`": ["Network"],
    "A year": ["YearTable"],
    "A series of a year": ["WeightedSeries"],
    "A grid in the paper's model": ["Grid"],
    "Its buses": ["Bus"],
    "Its suppliers": ["Supplier"],
    "Its lines": ["Line"],
    "Its `control`": ["Control"],
    "A `sunspec`, `modbus` or `mqtt` entry": ["SunSpecEntry", "RegisterEntry", "TopicEntry"],
    "A `sunspec` or `modbus` entry": ["SunSpecEntry", "RegisterEntry"],
    "A `sunspec` entry": ["SunSpecEntry"],
    "A `modbus` entry": ["RegisterEntry"],
    "A register": ["Register", "PowerRegister", "ModeRegister", "DirectionRegister"],
    "A register of a power": ["PowerRegister"],
    "A register of a mode": ["ModeRegister"],
    "A register of a direction": ["DirectionRegister"],
    "An `mqtt` entry": ["TopicEntry"],
    "A topic": ["Topic"],
    "An `ocpp` entry": ["OcppEntry"],
    "The chargers' passwords, SITE-ocpp.yaml": ["OcppAccess"],
}
"""By heading, the parts whose common keys stand under it, unless an earlier section has them."""
MOST_CHOICES = 8


def definitions() -> Schema:
    of_grids: Schema = grid_schema()["definitions"]
    return definitions_of(*ENTRY_KINDS, OcppAccess) | of_grids


def keys_page() -> str:
    parts = definitions()
    left = {name: dict(part.get("properties", {})) for name, part in parts.items()}
    lines = [
        NOTICE,
        "# Keys",
        "",
        "Every key of a grid file, in YAML or JSON. **Bold** ones are required, and "
        "[the glossary](glossary.md) has the terms. Editors take [the schema](grid.schema.json).",
    ]
    for heading, names in SECTIONS.items():
        first = parts[names[0]]
        shared = {
            key: schema
            for key, schema in left[names[0]].items()
            if all(key in left[name] and _agree(left[name][key], schema) for name in names)
        }
        for name in names:
            left[name] = {key: schema for key, schema in left[name].items() if key not in shared}
        lines += ["", f"## {heading}"]
        if len(names) == 1 and "description" in first:
            lines += ["", " ".join(first["description"].split())]
        lines += _key_lines(shared, required=first.get("required", []))
    return "\n".join(lines) + "\n"


def _agree(one: Schema, other: Schema) -> bool:
    return all(one.get(key) == other.get(key) for key in ("description", "default"))


def _key_lines(keys: Schema, *, required: list[str]) -> Iterator[str]:
    """A table of the keys that have a description or choices, after a list of those that need neither."""
    names = {key: f"**`{key}`**" if key in required else f"`{key}`" for key in keys}
    meanings = {key: _meaning(schema) for key, schema in keys.items()}
    plain = [names[key] + _default(keys[key]) for key in keys if not meanings[key]]
    if plain:
        yield from ("", ", ".join(plain) + ".")
    if any(meanings.values()):
        yield from ("", "| Key (default) | Meaning |", "| --- | --- |")
        yield from (
            f"| {names[key]}{_default(keys[key])} | {meanings[key]} |" for key in keys if meanings[key]
        )


def _default(schema: Schema) -> str:
    value = schema.get("default", "")
    if value in ("", []):
        return ""
    return f" ({value if isinstance(value, str) else json.dumps(value).removesuffix('.0')})"


def _meaning(schema: Schema) -> str:
    choices = [f"`{each}`" for each in schema.get("enum", [])]
    listed = f"One of {', '.join(choices)}." if 0 < len(choices) <= MOST_CHOICES else ""
    return f"{schema.get('description', '')} {listed}".strip()


def commands_page() -> str:
    options = {command: _options_of(command) for command in COMMANDS}
    lines = [
        NOTICE,
        "# Commands",
        "",
        f"`evengrid COMMAND --help` explains each flag. {EXIT_STATUS}",
        "",
        "| Command | Does | Flags |",
        "| --- | --- | --- |",
    ]
    importing = [flag for flag in options["import"] if flag in options["study"]]
    for command, summary in COMMANDS.items():
        imports = set(importing) <= set(options[command]) and command != "import"
        flags = [f"`{flag}`" for flag in options[command] if not (imports and flag in importing)]
        lines.append(f"| `{command}` | {summary} | {' '.join(flags)}{', and the import flags' * imports} |")
    lines += ["", "[The import flags](import.md) are those of `import`, but for `--out`."]
    return "\n".join(lines) + "\n"


def _options_of(command: str) -> list[str]:
    parser = ArgumentParser(add_help=False)
    module_of(command).add_arguments(parser)
    shown = [action for action in parser._actions if action.option_strings and action.help != SUPPRESS]
    return [next(flag for flag in action.option_strings if flag.startswith("--")) for action in shown]


PAGES = {ROOT / "docs" / "keys.md": keys_page, ROOT / "docs" / "commands.md": commands_page}

if __name__ == "__main__":
    for path, page in PAGES.items():
        path.write_text(page(), encoding="utf-8", newline="\n")
