"""Runs the part of an OpenDSS script that describes the circuit, and nothing else.

A script can write files anywhere, start programs and load libraries: by commands, by options and by
properties, each of which may be abbreviated, given by position, or stand in a redirected file. So OpenDSS
is never handed a script's own text. Each statement is taken apart, and only one of the commands below is
put together anew from whole names and quoted values.
"""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from dss import DSSException, dss

from evengrid_grid.errors import GridError
from evengrid_grid.files.text import read_typed_text
from evengrid_importers.opendss.statements import (
    Parameter,
    StatementParser,
    as_on_windows,
    column_of,
    full_name,
    numbered_lines,
    quoted,
    with_full_names,
)
from evengrid_importers.parsed.network import GroupedNotes, SourceNetwork

_PROTECTION = ("fuse", "relay", "recloser")
_BUILT_CLASSES = (
    "linecode", "linegeometry", "linespacing", "wiredata", "cndata", "tsdata", "xfmrcode", "loadshape",
    "tshape", "xycurve", "growthshape", "spectrum", "tcc_curve", "vsource", "line", "transformer",
    "reactor", "capacitor", "load", "generator", "pvsystem", "storage", "regcontrol", "capcontrol",
    "swtcontrol", *_PROTECTION,
)  # fmt: skip
_IDLE_CLASSES = ("monitor", "energymeter", "sensor", "priceshape", "dynamicexp")
"""The classes that change no power flow."""
_SERIES_CLASSES = ("autotrans", "upfc", "gicline", "gictransformer")
_PASSED_PROPERTIES = (
    "debugtrace",
    "memorymapping",
    "dynamiceq",
    "dynout",
    "userdata",
    "shaftdata",
    "dynadata",
)
_LIBRARY_PROPERTIES = ("usermodel", "shaftmodel", "dynadll")
_SET_OPTIONS = (
    "defaultbasefrequency", "basefrequency", "voltagebases", "loadmult", "genmult", "allocationfactors",
    "cfactors", "earthmodel", "longlinecorrection", "controlmode", "maxcontroliter", "%normal",
    "normvminpu", "normvmaxpu",
)  # fmt: skip
_CHANGING_OPTIONS = ("%growth", "loadmodel", "cktmodel", "frequency", "seasonrating")
_CHANGING_COMMANDS = ("allocateloads", "estimate", "reconductor", "rephase", "remove", "makeposseq", "reduce")
_IDLE_COMMANDS = ("buscoords", "latlongcoords", "setkvbase", "setbusxy", "makebuslist")
"""Commands that serve only OpenDSS's own reports, and are too usual to name."""
_FILE_IN_AN_ARRAY = re.compile(r"(?i)\s*\w*file\s*=")
_CONTROL_LIMIT_ERROR = 485
_MOST_ITERATIONS = 100
_NOT_RUN = "not run, since only the circuit is read"


class ScriptRunner:
    def __init__(self, network: SourceNetwork, encoding: str | None) -> None:
        dss.AllowChangeDir = False
        dss.AllowEditor = False
        dss.AllowDOScmd = False
        self.engine: Any = dss.NewContext()
        self.remarks = GroupedNotes(network)
        self.options: dict[str, str] = {}
        """The last value of each option that the script sets, whether OpenDSS was given it or not."""
        self._network = network
        self._encoding = encoding
        self._parser = StatementParser(self.engine.Parser)
        executive = self.engine.Executive
        self._commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands)]
        self._option_names = [executive.Option(k + 1).lower() for k in range(executive.NumOptions)]
        self._classes = ["circuit", *map(str.lower, self.engine.Classes)]
        self._folder = Path()
        self._running: list[Path] = []
        self._class = ""
        self._object = ""
        self._is_solved = False
        self._rows = math.inf
        """The fewest values in a file that the present statement reads."""
        self._handlers: dict[str, Callable[[str, list[Parameter]], None]] = {
            **dict.fromkeys(("new", "edit", "batchedit", "select"), self._define),
            **dict.fromkeys(("more", "m", "~"), lambda _, parameters: self._edit("edit", parameters)),
            **dict.fromkeys(("open", "close", "enable", "disable"), self._switch),
            **dict.fromkeys(("redirect", "compile"), self._redirect),
            **dict.fromkeys(("solve", "calcvoltagebases"), self._settle),
            **dict.fromkeys(("clear", "clearall"), self._clear),
            "set": self._set,
            "var": self._assign,
            "cd": lambda _, parameters: self._change_folder(_first(parameters, "a folder")),
        }

    def run(self, path: Path) -> None:
        if path.resolve() in self._running:
            raise GridError(f"{path.name} redirects to itself")
        self._running.append(path.resolve())
        self._folder = path.parent
        for number, line in numbered_lines(self._text(path)):
            try:
                self._run_statement(self._parser.parameters(line))
            except DSSException as error:
                raise GridError(cause_of(error), file=str(path), line=number) from None
            except OSError as error:
                raise GridError(
                    f"cannot read a file: {error.strerror}", file=str(path), line=number
                ) from None
            except GridError as error:
                raise (error if error.file else GridError(error.cause, file=str(path), line=number)) from None
        self._running.pop()

    def solve(self) -> bool:
        """Let the regulators and capacitor controls settle in a snapshot, and return whether they do."""
        for kind in _PROTECTION:  # or it would cut off just what is overloaded
            self._send("batchedit", f"{kind}..*", "enabled=no")
        solution = self.engine.ActiveCircuit.Solution
        solution.MaxIterations = _MOST_ITERATIONS
        self._is_solved = True
        try:
            solution.Solve()
        except DSSException as error:
            if error.args[0] != _CONTROL_LIMIT_ERROR:
                raise
            return False
        return bool(solution.Converged)

    def _run_statement(self, parameters: list[Parameter]) -> None:
        if not parameters:
            return
        first, *others = parameters
        if first.name:  # such as Line.a.length=3
            owner, _, name = first.name.rpartition(".")
            if owner:
                self._select(owner)
            self._edit("edit", [Parameter(name, first.value), *others])
            return
        command = full_name(first.value, self._commands, what="command")
        if command in self._handlers:
            self._handlers[command](command, others)
        elif command in _CHANGING_COMMANDS:
            self.remarks.caveat("not run, though they change the circuit", command)
        elif command not in _IDLE_COMMANDS:
            self.remarks.note(_NOT_RUN, command)

    def _select(self, typed: str) -> None:
        kind, dot, name = typed.partition(".")
        if dot:
            if kind.lower() not in self._classes:
                raise GridError(f"unknown class {kind[:40]!r}")
            self._class = kind.lower()
        self._object = name if dot else typed

    def _define(self, command: str, parameters: list[Parameter]) -> None:
        self._select(_first(parameters, "an element, such as Line.a"))
        if self._class == "circuit":
            if command == "new":
                self._send("new", self._named)
            self._select("vsource.source")
            command = "edit"
        if command != "select":
            self._edit(command, parameters[1:])

    def _edit(self, command: str, parameters: list[Parameter]) -> None:
        if not self._is_built():
            return
        kept = []
        self._rows = math.inf
        if command == "new" and self._class in ("line", "linecode", "reactor"):
            kept.append(Parameter("normamps", "0"))  # so that OpenDSS's default of 400 A passes for no rating
        for each in with_full_names(
            parameters, _properties_of(self._class), what=f"property of {self._class}"
        ):
            is_saving = each.name == "action" and self._class.endswith("shape") and each.value[0] not in "nN"
            if each.name in _LIBRARY_PROPERTIES:
                self.remarks.caveat("a model in a library is not loaded", f"{self._class} {self._object}")
            elif is_saving or each.name in _PASSED_PROPERTIES:
                self.remarks.note(_NOT_RUN, each.name)
            else:
                kept.append(self._with_found_file(each))
        self._send(command, self._named, *kept)
        if self._rows < math.inf and command != "batchedit" and self._class.endswith("shape"):
            points = int(self.engine.ActiveCircuit.ActiveDSSElement.Properties["npts"].Val)
            if self._rows < points:  # as in OpenDSS, a shape ends with its file
                self._send("edit", self._named, f"npts={self._rows}")

    def _is_built(self) -> bool:
        """Whether OpenDSS is given the selected element. One that is not, and matters, is named."""
        name = f"{self._class} {self._object}"
        if not self._class:
            raise GridError("no element is selected; this must follow New or Edit")
        if self._class in _SERIES_CLASSES:
            raise GridError(f"a site has nothing like {name}; put a line or a transformer in its place")
        if self._class in _PROTECTION:
            self.remarks.caveat("protection is left out, so its setting limits no line", name)
        elif self._class not in (*_BUILT_CLASSES, *_IDLE_CLASSES):
            self.remarks.caveat("not modelled, so left out", name)
        return self._class in _BUILT_CLASSES

    def _with_found_file(self, parameter: Parameter) -> Parameter:
        """The parameter with the values of the text file that it names, or else with a file's whole path."""
        if parameter.name.endswith("file"):
            path = self._file(parameter.value)
            if parameter.name.endswith("csvfile"):
                column_of(path, self._text(path), number=1)
            return parameter._replace(value=str(path.resolve()))
        if not _FILE_IN_AN_ARRAY.match(parameter.value):
            return parameter
        parts = self._parser.parameters(parameter.value)
        path = self._file(_first(parts, "a file"))
        if parts[0].name.lower() != "file":  # a binary one
            return parameter._replace(value=str(parts[0]._replace(value=str(path.resolve()))))
        layout = dict(with_full_names(parts, ("file", "column", "header"), what="detail of a file"))
        number = layout.get("column", "")
        if number and not re.fullmatch(r"[1-9]\d{0,5}", number):
            raise GridError(f"columns count from 1, so there is no column {number[:20]!r}")
        has_header = layout.get("header", "no")[0] in "yYtT"
        values = column_of(
            path, self._text(path), number=int(number) if number else None, has_header=has_header
        )
        self._rows = min(self._rows, len(values))
        return parameter._replace(value=" ".join(values))

    def _text(self, path: Path) -> str:
        return read_typed_text(path, self._encoding, self._network.notes, errors="replace")

    def _switch(self, command: str, parameters: list[Parameter]) -> None:
        self._select(_first(parameters, "an element, such as Line.a"))
        if self._is_built():
            self._send(command, self._named, *(Parameter("", each.value) for each in parameters[1:]))

    def _set(self, _: str, parameters: list[Parameter]) -> None:
        for each in with_full_names(parameters, self._option_names, what="option"):
            self.options[each.name] = each.value.lower()
            if each.name in _SET_OPTIONS:
                self._send("set", each)
            elif each.name in ("element", "object"):
                self._select(each.value)
            elif each.name in ("type", "class"):
                self._select(f"{each.value}.")
            elif each.name == "datapath":
                self._change_folder(each.value)
            elif each.name in _CHANGING_OPTIONS or (each.name == "year" and each.value not in ("0", "1")):
                self.remarks.caveat("these options are not applied", f"{each.name}={each.value[:40]}")
            elif each.name != "mode":
                self.remarks.note(_NOT_RUN, f"set {each.name}")

    def _settle(self, command: str, parameters: list[Parameter]) -> None:
        """Follow the script in a snapshot, whatever its mode, since later statements build on the result."""
        self._set(command, parameters)
        if command != "solve":
            self._send(command)
        elif not self._is_solved:
            self.solve()

    def _redirect(self, command: str, parameters: list[Parameter]) -> None:
        before = self._folder
        self.run(self._file(_first(parameters, "a file"), or_with=".dss"))
        if command == "redirect":
            self._folder = before

    def _change_folder(self, typed: str) -> None:
        folder = as_on_windows(self._folder, typed)
        if folder.is_dir():  # often it is one of the author's computer, where the script itself lay
            self._folder = folder

    def _clear(self, *_: object) -> None:
        self._send("clear")
        self.options.clear()
        self._class = ""

    def _assign(self, _: str, parameters: list[Parameter]) -> None:
        self._parser.variables |= {each.name.lower(): each.value for each in parameters if each.name}

    def _file(self, typed: str, *, or_with: str = "") -> Path:
        paths = [as_on_windows(self._folder, name) for name in (typed, typed + or_with)]
        for path in paths:
            if path.is_file():
                return path
        raise GridError(f"there is no file {paths[0]}")

    @property
    def _named(self) -> str:
        return quoted(f"{self._class}.{self._object}")

    def _send(self, *words: object) -> None:
        self._is_solved = False
        self.engine.Text.Command = " ".join(map(str, words))


def _first(parameters: list[Parameter], wanted: str) -> str:
    if not parameters:
        raise GridError(f"this needs {wanted}")
    return parameters[0].value


@cache
def _properties_of(kind: str) -> list[str]:
    """A class's properties in their order, which OpenDSS tells only of an element."""
    engine = dss.NewContext()
    engine.Text.Command = "new circuit.scratch"
    with suppress(DSSException):  # a control complains that it has nothing to control
        engine.Text.Command = f"new {kind}.scratch"
    return [name.lower() for name in engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames]


def cause_of(error: Exception) -> str:
    return f"OpenDSS: {' '.join(str(error.args[-1]).split())[:300]}"
