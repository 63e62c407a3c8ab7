from collections import Counter

import pytest

from evengrid.views.diagram import FEEDER_LENGTH, diagram_of
from evengrid_grid.network import Network
from evengrid_grid.random_grids import random_feeder, random_grid
from evengrid_grid.schema.building import build_grid
from tests.evengrid.dashboard.support import works
from tests.evengrid.views.sites import town
from tests.harness import example


def places_of(grid):
    network = Network(grid)
    return dict(zip(network.bus_ids, diagram_of(network).buses, strict=True))


def chain(count):
    supplier = {"p_kw": 0, "min_kw": 0, "max_kw": 1, "droop_kw_per_hz": 1}
    buses = [{"id": "B0", "supplier": supplier}, *({"id": f"B{i}"} for i in range(1, count))]
    lines = [
        {"from": f"B{i}", "to": f"B{i - 1}", "capacity_kw": 1, "coupling_kw": 9} for i in range(1, count)
    ]
    return build_grid({"buses": buses, "lines": lines})


@pytest.mark.parametrize("grid", [example(), works(), random_feeder(1000), *map(random_grid, range(30))])
def test_lines_are_one_column_long_and_no_two_busbars_touch(grid):
    places = places_of(grid)
    assert [min(axis) for axis in zip(*places.values(), strict=True)] == [0, 0]
    rows = {bus: [y] for bus, (_, y) in places.items()}
    for line in grid.lines:
        if line.closed:
            parent, child = sorted((line.from_bus, line.to_bus), key=places.get)
            assert places[child][0] == places[parent][0] + 1
            rows[parent].append(places[child][1])
    cells = Counter(
        (places[bus][0], row) for bus, ys in rows.items() for row in range(int(min(ys)), int(max(ys)) + 1)
    )
    assert max(cells.values()) == 1


def test_the_trunk_of_the_example_is_straight_and_its_branches_share_rows():
    places = places_of(example())
    assert len({places[f"R{i}"][1] for i in range(1, 11)}) == 1
    assert max(y for _, y in places.values()) == 3


@pytest.mark.parametrize("count", [1, 3000])
def test_a_chain_of_any_length_is_one_row(count):
    assert list(places_of(chain(count)).values()) == [(x, 0) for x in range(count)]


def test_a_line_runs_between_the_places_of_its_buses():
    grid = works()
    places = places_of(grid)
    routes = [(places[line.from_bus], places[line.to_bus], not line.closed, False) for line in grid.lines]
    assert diagram_of(Network(grid)).lines == routes


def test_the_mains_comes_first_and_every_other_device_has_a_feeder_of_its_own():
    network = Network(town(villages=2, houses=4))
    diagram = diagram_of(network)
    assert len({*diagram.buses, *diagram.devices}) == len(network.buses) + len(network.devices)
    for device, bus, place in zip(network.devices, network.device_buses, diagram.devices, strict=True):
        assert place.column == (0 if device.role == "grid" else diagram.buses[bus].column + FEEDER_LENGTH)


def test_without_feeders_a_device_is_at_its_bus():
    network = Network(town(villages=2, houses=4))
    diagram = diagram_of(network, device_feeders=False)
    assert diagram.devices == [diagram.buses[bus] for bus in network.device_buses]
    assert diagram.buses[0].column == 0
