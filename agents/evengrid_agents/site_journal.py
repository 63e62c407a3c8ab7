# LEGACY: use journal.Journal(config) and its ac_entries, then delete this file

from types import SimpleNamespace
from typing import Any

from evengrid_agents.journal import Journal


def SiteJournal(site: Any) -> Any:
    config: Any = SimpleNamespace(site=site)
    return SimpleNamespace(entries=Journal(config).ac_entries)
