"""One overloaded feeder, 1 - 2 - 3 - 4 with 150 kW behind 100 kW, as people's own tables."""

import openpyxl
import pytest

from evengrid_grid.notes import Caveat
from evengrid_grid.schema.steady_state import steady_state
from tests.importers.support import loads_kw, read, saved

BUSES = "Bus,Pd (kW),Q (kvar),Slack\n1,0,0,yes\n2,40,20,\n3,60,30,\n4,50,10,\n"
BARE_BUSES = "Bus,Slack\n1,yes\n2,\n3,\n4,\n"
LINES = "From,To,Capacity (kW),R (ohm),X (ohm)\n1,2,100,0.02,0.01\n2,3,100,0.02,0.01\n3,4,100,0.02,0.01\n"
LOADS = "bus,p_kw,q_kvar\n2,40,20\n3,60,30\n4,50,10\n"
LOADS_KW = {"1": 0, "2": 40, "3": 60, "4": 50}
SITE = {"ac": True, "voltage_kv": 0.4}


def folder_of(folder, **tables):
    """With the feeder's buses and lines, unless they are given, or None."""
    for name, text in ({"buses": BUSES, "lines": LINES} | tables).items():
        if text is not None:
            saved(folder, f"{name}.csv", text)
    return folder


def lines_with(headings, cells):
    return f"From,To,{headings}\n" + "".join(f"{bus},{bus + 1},{cells}\n" for bus in (1, 2, 3))


def workbook_of(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def warnings_of(reading):
    return [note for note in reading.notes if isinstance(note, Caveat)]


def highest_loading(grid):
    return max(line.loading for line in steady_state(grid).lines)


def assert_the_feeder(source, **options):
    """In both models. Returns the site's reading."""
    grid = read(source, **options).grid
    assert loads_kw(grid) == pytest.approx(LOADS_KW)
    assert list(grid.suppliers) == ["1"]
    assert highest_loading(grid) == pytest.approx(1.5, rel=1e-4)
    reading = read(source, **SITE | options)
    site = reading.grid
    assert loads_kw(site) == pytest.approx(LOADS_KW)
    assert {bus.id: bus.load_kvar for bus in site.buses} == pytest.approx({"1": 0, "2": 20, "3": 30, "4": 10})
    assert [(device.kind, device.bus) for device in site.devices] == [("grid", "1")]
    assert site.capacities_kw == pytest.approx([100] * 3, rel=1e-4)
    assert [complex(line.r_ohm, line.x_ohm) for line in site.lines] == pytest.approx([0.02 + 0.01j] * 3)
    return reading
