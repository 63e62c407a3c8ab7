from collections import Counter

import pytest

from evengrid.views.tree_layout import tree_layout
from evengrid_grid.random_grids import random_feeder, random_grid
from evengrid_grid.schema.building import build_grid
from tests.evengrid.dashboard.support import works
from tests.harness import example


def chain(count):
    supplier = {"p_kw": 0, "min_kw": 0, "max_kw": 1, "droop_kw_per_hz": 1}
    buses = [{"id": "B0", "supplier": supplier}, *({"id": f"B{i}"} for i in range(1, count))]
    lines = [
        {"from": f"B{i}", "to": f"B{i - 1}", "capacity_kw": 1, "coupling_kw": 9} for i in range(1, count)
    ]
    return build_grid({"buses": buses, "lines": lines})


@pytest.mark.parametrize("grid", [example(), works(), random_feeder(1000), *map(random_grid, range(30))])
def test_lines_are_one_column_long_and_no_two_busbars_touch(grid):
    places = tree_layout(grid)
    assert list(places) == [bus.id for bus in grid.buses]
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
    places = tree_layout(example())
    assert len({places[f"R{i}"][1] for i in range(1, 11)}) == 1
    assert max(y for _, y in places.values()) == 3


@pytest.mark.parametrize("count", [1, 3000])
def test_a_chain_of_any_length_is_one_row(count):
    assert list(tree_layout(chain(count)).values()) == [(x, 0) for x in range(count)]
