"""Transformers that give their buses a voltage or are in per unit of their own, and a form's spare rows."""

import pytest

from tests.importers.own_tables import BARE_BUSES, LINES, LOADS, assert_the_feeder, folder_of
from tests.importers.support import read, refusal

CABLE = "from,to,r_ohm,x_ohm,max_a,load_kw\nlv,end,0.02,0.01,200,100\n"
NAMEPLATE = "rated_kva,vk_percent,vkr_percent"


@pytest.mark.parametrize(
    ("headings", "cells", "options", "low_kv"),
    [
        ("bus1,bus2,kV_pri,kV_sec", "mv,lv,11,0.416", {}, 0.416),
        ("bus1,bus2,kV_pri,kV_sec", "mv,lv,11,0.416", {"voltage_kv": 0.4}, 0.4),
        ("bus1,bus2,kV1,kV2", "lv,mv,0.416,11", {}, 0.416),
        ("from,to,hv_kv,lv_kv", "lv,mv,11,0.416", {}, 0.416),
        ("von,nach,Primärspannung (kV),Sekundärspannung (V)", "mv,lv,11,416", {}, 0.416),
    ],
)
def test_buses_take_their_voltages_from_a_transformer(tmp_path, headings, cells, options, low_kv):
    folder_of(tmp_path, buses=None, lines=CABLE, transformers=f"{headings},{NAMEPLATE}\n{cells},400,4,1\n")
    site = read(tmp_path, ac=True, slack="mv", **options).grid
    voltages_kv = {bus.id: kv for bus, kv in zip(site.buses, site.voltages_kv, strict=True)}
    assert voltages_kv == pytest.approx({"mv": 11, "lv": low_kv, "end": low_kv})


def in_per_unit(folder, x_pu, r_pu):
    transformers = f"from,to,x (pu),r (pu),s_nom\nmv,lv,{x_pu},{r_pu},0.1\n"
    return folder_of(
        folder, buses="bus,vn_kv\nmv,20\nlv,0.4\nend,0.4\n", lines=CABLE, transformers=transformers
    )


@pytest.mark.parametrize(
    ("x_pu", "r_pu", "options"),
    [(0.04, 0.03, {}), (0.04, 0.03, {"base_mva": 1}), (0.4, 0.3, {"base_mva": 1})],
)
def test_per_unit_is_of_a_transformer_s_own_rating_unless_the_system_s_base_fits(
    tmp_path, x_pu, r_pu, options
):
    transformer = read(in_per_unit(tmp_path, x_pu, r_pu), ac=True, slack="mv", **options).grid.lines[-1]
    assert (transformer.vk_percent, transformer.vkr_percent) == pytest.approx((5, 3))


def test_per_unit_that_is_too_much_for_its_own_rating_needs_the_base(tmp_path):
    assert "--base-mva" in refusal(in_per_unit(tmp_path, 4, 3), ac=True, slack="mv")


def numbered(table, *spare):
    header, *rows = table.splitlines()
    return "\n".join([f"idx,{header}", *(f"{i},{row}" for i, row in enumerate([*rows, *spare]))])


def test_rows_that_hold_only_their_number_are_passed_over(tmp_path):
    tables = {
        "buses": numbered(BARE_BUSES, ","),
        "lines": numbered(LINES, "", ",,0,0,0"),
        "loads": numbered(LOADS, ",,"),
    }
    assert_the_feeder(folder_of(tmp_path, **tables))
    assert "names no bus" in refusal(folder_of(tmp_path, lines=numbered(LINES, ",,100,0.02,0.01")))
