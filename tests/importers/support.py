"""Small inputs, and reading them as the command line does."""

import json

import pandapower as pp
import pytest

from evengrid.cli.main import main
from evengrid_grid.errors import GridError
from evengrid_importers.assembly.lossless import assemble_grid
from evengrid_importers.assembly.site import assemble_site
from evengrid_importers.options import ImportOptions
from evengrid_importers.pandapower.reader import pandapower_network
from evengrid_importers.pandapower.tables import tables_of_json
from evengrid_importers.sources import read_with_notes

CASE = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
  1 3 0   0 0 0 1 1 0 20 1 1.1 0.9;
  2 1 0.3 0 0 0 1 1 0 20 1 1.1 0.9;
  3 1 0.2 0 0 0 1 1 0 20 1 1.1 0.9;
];
mpc.gen = [1 0 0 Inf -Inf 1 1 1 10 0];
mpc.branch = [
  1 2 0.01 0.02 0 1 0 0 0 0 1;
  2 3 0.01 0.02 0 0 0 0 0 0 1;
];
"""


def read(source, **options):
    return read_with_notes(source, ImportOptions(**options))


def refusal(source, **options):
    with pytest.raises(GridError) as caught:
        read(source, **options)
    return str(caught.value)


def saved(folder, name, text, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def noted(reading, *words):
    return any(all(word in note for word in words) for note in reading.notes)


def loads_kw(grid):
    return {bus.id: bus.load_kw for bus in grid.buses}


def command(capsys, *words):
    status = main([str(word) for word in words])
    return status, *capsys.readouterr()


def add_line(net, start, end, km=1.0, ka=0.2, **more):
    return pp.create_line_from_parameters(net, start, end, km, 0.2, 0.1, 0, ka, **more)


def feeder():
    """A - B - C at 20 kV, with gaps in the indices, fed at A, and 1 MW drawn at C."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20, index=[10, 20, 30], name=["A", "B", "C"])
    pp.create_ext_grid(net, 10)
    pp.create_load(net, 30, 1.0)
    add_line(net, 10, 20)
    add_line(net, 20, 30)
    return net


def imported(net, **options):
    chosen = ImportOptions(**options)
    return assemble_grid(pandapower_network(tables_of_json(pp.to_json(net)), chosen), chosen)


def solved(capsys, *words):
    status, out, err = command(capsys, "solve", "--json", *words)
    assert status == 0, err
    return json.loads(out)


def add_trafo(net, high, low, **changes):
    """400 kVA, with taps of 2.5% on the high side."""
    keys = {
        "sn_mva": 0.4,
        "vn_hv_kv": net.bus.vn_kv[high],
        "vn_lv_kv": net.bus.vn_kv[low],
        "vkr_percent": 1.2,
        "vk_percent": 6,
        "pfe_kw": 0.8,
        "i0_percent": 0.4,
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_pos": 0,
        "tap_step_percent": 2.5,
        "tap_changer_type": "Ratio",
    }
    return pp.create_transformer_from_parameters(net, high, low, **keys | changes)


def low_voltage_bus(net, p_mw=0.3):
    """D, with a load, and as yet no transformer."""
    pp.create_load(net, pp.create_bus(net, 0.4, index=40, name="D"), p_mw, p_mw / 3)
    return 40


def site_of(net, **options):
    """By way of its JSON."""
    chosen = ImportOptions(ac=True, **options)
    return assemble_site(pandapower_network(tables_of_json(pp.to_json(net)), chosen), chosen)


def devices_of(site):
    return {device.id: device for device in site.devices}
