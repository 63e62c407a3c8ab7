from types import SimpleNamespace

import pytest

from evengrid import Site, write_grid
from evengrid.cli.main import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs in an empty folder. A site among the words is written to site.yaml first."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        for word in words:
            if isinstance(word, Site):
                write_grid(word, "site.yaml")
        status = main(["site.yaml" if isinstance(word, Site) else str(word) for word in words])
        printed = capsys.readouterr()
        return SimpleNamespace(status=status, out=printed.out, err=printed.err)

    return run
