"""Ctrl-C, at the moments when Python would print a traceback or lose it."""

import asyncio
import importlib
import signal
import subprocess
import sys
import textwrap
import time

import pytest

from evengrid.cli import interrupts, schema
from evengrid.cli.dispatch import COMMANDS
from evengrid.cli.main import main

# The console script, with a Ctrl-C as the first module beyond the named ones is looked for.
PROGRAM = """
import os, sys

class Finder:
    def find_spec(self, name, *_):
        if {is_the_moment}:
            sys.meta_path.remove(self)
            os.kill(os.getpid(), 2)

sys.meta_path.insert(0, Finder())
from evengrid.cli.main import main
sys.exit(main())
"""


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    """A background job starts with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def run_program(code, *words):
    done = subprocess.run(
        [sys.executable, "-P", "-c", code, *words], capture_output=True, text=True, timeout=60
    )
    return done.returncode, done.stderr


def test_from_the_first_import_on():
    code = PROGRAM.format(is_the_moment="name not in ('evengrid', 'evengrid.cli', 'evengrid.cli.main')")
    assert run_program(code, "schema") == (130, "")


@pytest.mark.parametrize("command", COMMANDS)
def test_while_a_command_loads(command):
    code = PROGRAM.format(is_the_moment=f"name.startswith('evengrid.cli.{command}')")
    assert run_program(code, command, "--help") == (130, "")


def test_while_the_interpreter_shuts_down():
    late = "import atexit, signal; atexit.register(lambda: signal.raise_signal(signal.SIGINT))"
    assert run_program(late + PROGRAM.format(is_the_moment=False), "--version")[1] == ""


def test_a_background_job_keeps_ignoring_it():
    ignoring = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
    assert run_program(ignoring + PROGRAM.format(is_the_moment="name == 'argparse'"), "--version") == (0, "")


@pytest.fixture
def status_of(monkeypatch, capsys):
    """Of a command that does this, and then works on for as long as it is let."""

    def status_of(first, *, for_s=30):
        def run(args):
            try:
                first()
                for _ in range(100 * for_s):
                    time.sleep(0.01)
                if for_s:  # an exception would be taken for the interrupt
                    print("the interrupt was lost")
            finally:
                print("tidied")
            return 0

        monkeypatch.setattr(schema, "run", run)
        status = main(["schema"])
        assert capsys.readouterr() == ("tidied\n", "")
        return status

    return status_of


@pytest.fixture
def importing(tmp_path, monkeypatch):
    def importing(code):
        (tmp_path / "slow_library.py").write_text("import signal, time\n" + textwrap.dedent(code))
        monkeypatch.syspath_prepend(tmp_path)
        return lambda: importlib.import_module("slow_library")

    yield importing
    sys.modules.pop("slow_library", None)


@pytest.mark.parametrize("for_s", [0, 30])
@pytest.mark.parametrize("reaction", ["pass", "raise ImportError('initialization failed') from None"])
def test_a_late_import_never_sees_it(status_of, importing, reaction, for_s):
    code = f"""
        try:
            signal.raise_signal(signal.SIGINT)
        except BaseException:
            {reaction}
    """
    assert status_of(importing(code), for_s=for_s) == 130
    assert "slow_library" in sys.modules


def test_an_import_that_hangs_is_interrupted(status_of, importing, monkeypatch):
    monkeypatch.setattr(interrupts, "PATIENCE_S", 0.05)
    assert status_of(importing("signal.raise_signal(signal.SIGINT)\nwhile True: time.sleep(0.01)")) == 130


def test_a_library_may_turn_it_into_another_error(status_of):
    def convert():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise SystemError("returned a result with an exception set") from None

    assert status_of(convert) == 130


def test_a_finaliser_does_not_swallow_it(status_of):
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    assert status_of(Doomed) == 130


def test_no_task_is_broken_off_midway(status_of):
    steps = []

    async def work():
        signal.raise_signal(signal.SIGINT)
        steps.append("went on")
        await asyncio.sleep(30)

    assert status_of(lambda: asyncio.run(work())) == 130
    assert steps == ["went on"]


def test_other_errors_are_not_hidden(status_of):
    with pytest.raises(ZeroDivisionError):
        status_of(lambda: 1 / 0)
