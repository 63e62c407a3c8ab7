"""`evengrid schema`: print the JSON Schema of a grid file."""

from argparse import ArgumentParser, Namespace

from evengrid_grid.files.schema import schema_text


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = (
        "Save it beside your grid file, and start that with the line "
        "'# yaml-language-server: $schema=grid.schema.json'."
    )


def run(args: Namespace) -> int:
    print(schema_text(), end="")
    return 0
