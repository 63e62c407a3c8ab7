"""Every ```sh block of the manual works when it is pasted in order.

Each page starts in an empty folder, so it needs no other. No two pages make a file of one name, so they also
work one after another in one folder. What needs a live grid, Docker or much time is checked without running.
"""

import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml

from evengrid.cli.grid_source import read_source
from evengrid.cli.main import main
from evengrid_broker.protocol.topics import Topics
from evengrid_grid.schema.scenario import Event
from evengrid_importers.formats import format_of_code
from evengrid_importers.sources import example_names
from tests.manual import ROOT, SavedFile, ShellBlock, pages_in_the_readme_s_order, steps_of, text_of

UNTIL_CTRL_C = re.compile(r"\bmake up\b|\bevengrid (up|watch|dashboard|emulate)\b|\bcompose\b.* up$")
NEED_A_GRID = ("up", "inject", "watch", "dashboard", "probe", "commission", "record", "gateway")
SLOW = re.compile(
    r"evengrid \w+ 1-LV-"  # SimBench takes many seconds to load
    r"|evengrid study workshop.yaml"  # tests/evengrid/studying/test_command.py runs these
)


class Reader:
    """Pastes one page's commands in the working folder."""

    def __init__(self, capsys):
        self.capsys = capsys
        self.grid = None
        """That of the last `up`, which stands for the one that is running."""
        self.port = None

    def follow(self, step):
        if isinstance(step, SavedFile):
            Path(step.name).parent.mkdir(exist_ok=True)
            Path(step.name).write_text(step.content, encoding="utf-8")
            return
        assert not any(map(UNTIL_CTRL_C.search, step.commands[:-1])), "the rest would never be reached"
        for command in step.commands:
            assert " #" not in command, "zsh passes a pasted comment on as arguments"
            self.paste(command)
        printed = [line.split() for line in self.capsys.readouterr().out.splitlines()]
        if not SLOW.match(step.commands[-1]):
            assert [line for line in step.shown if line.strip(". ") and line.split() not in printed] == []

    def paste(self, command):
        match shlex.split(command.removeprefix("EVENGRID_PORT=0 ").removeprefix(".venv/bin/")):
            case ["evengrid", *words] if words[0] in NEED_A_GRID or SLOW.match(command):
                self.check_evengrid(words)
            case ["evengrid", "emulate", *words]:
                assert main(["emulate", *words, "--port", "0", "--duration", "0.1"]) == 0
            case ["evengrid", *words, ">", name]:
                self.capsys.readouterr()
                assert main(words) == 0
                Path(name).write_text(self.capsys.readouterr().out, encoding="utf-8")
            case ["evengrid", *words]:
                assert main(words) == 0, command
            case ["python", "-c", code]:
                exec(code, {})
            case ["openssl", *_]:
                subprocess.run(command, shell=True, check=True)
            case ["make", target, *settings]:
                assert re.search(rf"^{target}:", text_of(ROOT / "Makefile"), re.MULTILINE)
                if target == "up":
                    self.check_evengrid(["up", *" ".join(settings).removeprefix("ARGS=").split()])
            case ["pip", "install", "-e", package]:
                project = tomllib.loads(text_of(ROOT / "pyproject.toml"))["project"]
                assert package.strip(".[]") in project["optional-dependencies"]
            case ["mosquitto_pub" | "mosquitto_sub", *words]:
                self.check_mqtt(words)
            case ["docker", *words]:
                self.check_docker(words)
            case words:
                assert words == [".", ".venv/bin/activate"], f"no check knows {command!r}"

    def check_evengrid(self, words):
        """The real parser takes the words, and the inputs are there."""
        parsed = []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(f"evengrid.cli.{words[0]}.run", lambda args: parsed.append(args) or 0)
            assert main(words) == 0
        (args,) = parsed
        files = [getattr(args, name, None) for name in ("token_file", "login", "ca_file")]
        assert all(Path(file).is_file() for file in files if file)
        if words[0] == "up":
            self.grid = read_source(args.grid, args)
            self.port = args.broker_port
            if args.remote:  # which it would write
                args.remote.touch()
        elif words[0] == "inject":
            self.check_injection(words[1:])
        elif words[0] not in ("watch", "probe") and words[1:] and not words[1].startswith("-"):
            assert words[1] in example_names() or format_of_code(words[1]) or Path(words[1]).exists()

    def check_injection(self, words):
        keys = {word.partition("=")[0] for word in words if "=" in word}
        assert keys <= set(Event.model_fields)
        assert words[0] in [part.id for part in (self.grid.devices if keys else self.grid.buses)]

    def check_mqtt(self, words):
        """Without its own port, a client would reach a system's Mosquitto in silence."""
        options = dict(zip(words[::2], words[1::2], strict=True))
        topics = Topics(self.grid.name)
        assert int(options["-p"]) == self.port
        assert options["-t"] in [topics.state, *(topics.command("load", bus.id) for bus in self.grid.buses)]

    def check_docker(self, words):
        match words:
            case ["compose", "-f", file, "logs", service]:
                assert service in yaml.safe_load(text_of(Path(file)))["services"]
            case ["compose", "-f", file, *_] | ["stack", "deploy", "-c", file, _]:
                assert Path(file).is_file()
            case ["build", "-t", _, folder]:
                assert Path(folder, "Dockerfile").is_file()
            case ["compose", "exec", "broker", "mosquitto_pub", *options]:
                self.check_mqtt(options)
            case _:  # the checkout's own file, which runs the example
                assert words == ["compose", "up"]
                broker = yaml.safe_load(text_of(ROOT / "docker-compose.yml"))["services"]["broker"]
                self.check_evengrid(["up", "--port", broker["ports"][0].rpartition(":")[2]])


@pytest.fixture(scope="module")
def made_by():
    """By a file's name, the page that has made it."""
    return {}


def test_steps_are_found_in_order():
    page = (
        "Save this as\n`a.csv`:\n\n```csv\n1\n```\n\n```yaml\nb\n```\n\n```sh\nc\nd\n```\n\n```text\ne\n```\n"
    )
    assert steps_of(page) == [
        SavedFile(name="a.csv", content="1\n"),
        ShellBlock(commands=["c", "d"], shown=["e"]),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in pages_in_the_readme_s_order() if steps_of(text_of(page))],
    ids=lambda page: page.name,
)
def test_the_commands_work_in_order(page, made_by, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    reader = Reader(capsys)
    for step in steps_of(text_of(page)):
        reader.follow(step)
    for made in tmp_path.iterdir():
        assert made_by.setdefault(made.name, page.name) == page.name, f"both pages make {made.name}"
