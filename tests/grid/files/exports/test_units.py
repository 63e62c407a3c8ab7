"""Units, counters and scales: every table here is of 2, 6, 4 and 8 kW in quarter hours, unless it says."""

import pytest

from tests.grid.files.exports.support import played, played_as_told, refused, table_of

KW = (2, 6, 4, 8)
KWH = (0.5, 1.5, 1, 2)
W = (2000, 6000, 4000, 8000)
WH = (500, 1500, 1000, 2000)
ROW = "{t:%Y-%m-%d %H:%M};{v}"


def column(folder, heading, values, keys="", **more):
    table = table_of(f"time;{heading}", ROW, values, **more)
    return played(folder, table, f"columns: {{house: '{heading}'}}, {keys}")


@pytest.mark.parametrize(
    ("values", "headings"),
    [
        (KW, ["kW", "Demand [KW]", "kWh/h", "Power (kilowatts)", "Phase 1 kW", "kVA", "Wert", "Hall West"]),
        (
            KWH,
            ["Consumption (kWh)", "Consumo_kWh", "KWH/hh (per half hour)", "Verbrauch in kWh", "kwh_import"],
        ),
        (
            KWH,
            [
                "energyKWh",
                "Energie [kW·h]",
                "Kilowatt-hours",
                "Use (K Wh)",
                "Расход, кВт·ч",
                "kWh/15min",
                "1.29.0 kWh",
            ],
        ),
        (KWH, ["Total consumption (kWh)", "Roof 10 kW (kWh)", "Usage kWh (EUR/kWh 0.3)", "用电量(kWh)"]),
        (W, ["P (W)", "power_w", "PacW", "Leistung / W", "Watts", "Puissance en W", "W"]),
        (WH, ["Energy (Wh)", "energyWh", "Watt hours", "Wattstunden", "WH"]),
        ((0.002, 0.006, 0.004, 0.008), ["P [MW]", "p_mw", "Megawatt"]),
        ((0.0005, 0.0015, 0.001, 0.002), ["MWh", "Menge [MWH]"]),
    ],
)
def test_a_heading_s_unit_is_believed(tmp_path, values, headings):
    assert {each: column(tmp_path, each, values).values_kw for each in headings} == dict.fromkeys(
        headings, KW
    )


@pytest.mark.parametrize(
    ("header", "form", "values", "keys"),
    [
        ("time;house (kWh)", ROW, KWH, ""),
        ("time;house \uff08kWh\uff09", ROW, KWH, ""),
        ("time;house_W", ROW, W, ""),
        ("time;house.load_kw [W]", ROW, W, ""),
        ("time;house", ROW, WH, "unit: Wh"),
        ("time;house (W)", ROW, KW, "unit: kW"),
        ("time;house\n;kWh", ROW, KWH, ""),
        ("time;house\n[dd.MM.yyyy HH:mm];[Wh]", ROW, WH, ""),
        (";kWh\ntime;house", ROW, KWH, ""),
        (";SN 123\n;house\n;Analog\ndd.MM.yyyy HH:mm;W", ROW, W, ""),
        ("time;house;unit", ROW + ";kWh", KWH, ""),
        ("time;house;Read type", ROW + ";Active Import Interval (kWh)", KWH, ""),
        ("time;house;tariff", ROW + ";Base 9 kVA", KW, ""),
        ("time;house", ROW + " kWh", KWH, ""),
        ("time;house", ROW, ("2 kW", "6000 W", "4kW", "8 kW"), ""),
        ("Meter;7\nEinheit;kWh\n\ntime;house", ROW, KWH, ""),
        ("All values in W\ntime;house", ROW, W, ""),
        ("Total (kWh);5\nPeak;8 kW\n\ntime;house", ROW, KW, ""),
        ("Point;Unite;Pas\n0001;W;15\ntime;house", ROW, W, ""),
    ],
)
def test_a_unit_is_found_wherever_the_file_states_it(tmp_path, header, form, values, keys):
    assert played(tmp_path, table_of(header, form, values), keys).values_kw == KW


def test_a_legend_below_the_table_states_a_unit(tmp_path):
    table = (
        table_of("time,P,G(i)", "{t:%Y%m%d:%H%M},{v},500.0", W) + "\nP: power (W)\nG(i): irradiance (W/m2)\n"
    )
    assert played(tmp_path, table, "columns: {roof: P}").values_kw == KW


@pytest.mark.parametrize(
    ("heading", "values", "keys", "times", "warns"),
    [
        ("W", W, "scale: 0.001", 1, False),
        ("W", W, "scale: 0.001, unit: W", 1, False),
        ("W", W, "scale: -0.001", -1, False),
        ("W", W, "scale: 2", 2, False),
        ("W", W, "scale: 0.002", 2, True),
        ("kWh", KWH, "scale: 4", 1, False),
        ("kWh", KWH, "scale: 8", 2, True),
        ("kWh", KWH, "scale: 0.5", 0.5, True),
        ("kWh", KWH, "scale: 4, unit: kWh", 4, False),
        ("Wh", WH, "scale: 0.004", 1, False),
        ("Wh", WH, "scale: 0.001", 1, False),
        ("kW", KW, "scale: 4", 4, False),
    ],
)
def test_a_scale_that_converts_the_unit_does_not_convert_it_twice(
    tmp_path, heading, values, keys, times, warns
):
    found = column(tmp_path, heading, values, keys)
    assert (found.values_kw, bool(found.warnings)) == (tuple(times * each for each in KW), warns)
    if warns:
        settled = played_as_told(tmp_path, found.warnings[0])
        assert (settled.values_kw, settled.warnings) == (found.values_kw, [])


@pytest.mark.parametrize(
    ("heading", "counts", "keys"),
    [
        ("Meter total kWh", (30, 30.5, 32, 33, 35), ""),
        ("Zählerstand (kWh)", (0, 0.5, 2, 3, 5), ""),
        ("1.8.0", (7, 7.5, 9, 10, 12), ""),
        ("Import [Wh]", (9_000_000, 9_000_500, 9_002_000, 9_003_000, 9_005_000), ""),
        ("x", (0, 0.5, 2, 3, 5), "unit: kWh, counter: true"),
        ("Counter kWh", (30, 30.5, 32, 1, 3), ""),
        ("Counter kWh", (99_997.5, 99_998, 99_999.5, 0.5, 2.5), ""),
    ],
)
def test_a_counter_gives_the_power_between_its_readings(tmp_path, heading, counts, keys):
    found = column(tmp_path, heading, counts, keys)
    assert (found.values_kw, found.hours, found.start) == (KW, 1, "2025-03-14 00:00")


@pytest.mark.parametrize(
    ("heading", "counts", "kwh"),
    [
        ("Meter reading kWh", (500, 501, "", 0, 504, 505), 5),
        ("Meter reading kWh", (500, 500, 500), 0),
        ("Meter reading kWh", (500, 501), 1),
        ("Total kWh", (500, 501, 502, 503, 200, 201, 202), 6),
        ("Yield today (kWh)", (0, 0, 1, 3, 4, 4, 0, 0, 1, 2, 3, 3), 7),
    ],
)
def test_a_counter_s_gaps_and_resets_add_no_energy(tmp_path, heading, counts, kwh):
    assert column(tmp_path, heading, counts, minutes=60).kwh == kwh


def test_energy_that_may_be_a_count_is_asked_about(tmp_path):
    message = refused(tmp_path, table_of("time;house (kWh)", ROW, range(1, 10)))
    assert played_as_told(tmp_path, message).kwh == 8
    assert column(tmp_path, "kWh", range(1, 10), "counter: false").kwh == 45
    assert "only rises" in column(tmp_path, "kWh", (1, 2, 3)).warnings[0]
    unnamed = column(tmp_path, "state", [5000 + i for i in range(9)])
    assert played_as_told(tmp_path, unnamed.warnings[0]).kwh == 8


@pytest.mark.parametrize(
    ("rows", "hours", "kwh"),
    [
        ("2025-01-01;744\n2025-02-01;672\n2025-03-01;744", 2160, 2160),
        ("Jan 2025;744\nFeb 2025;672", 1416, 1416),
        ("2025-03-14;48", 24, 48),
        ("10:00;4\n11:00;4\n12:00;4\n13:00;1\n13:15;1\n13:30;1\n13:45;1", 4, 16),
        ("10:00;1\n10:15;1\n10:30;1\n11:30;1", 1.75, 7),
        ("10:00-10:15;1\n10:15-11:15;4\n11:15-11:45;2", 1.75, 7),
    ],
)
def test_energy_is_spread_over_its_own_interval(tmp_path, rows, hours, kwh):
    found = played(tmp_path, f"time;house (kWh)\n{rows}\n")
    assert (found.hours, found.kwh) == (hours, pytest.approx(kwh))
    assert max(found.values_kw) == min(found.values_kw)


def test_columns_add_up_each_in_its_own_unit(tmp_path):
    table = "time,day kWh,night (W)\n04:00,,3000\n04:30,,3000\n05:00,0.5,\n05:30,0.5,1000\n"
    assert played(tmp_path, table, "columns: {house: [day kWh, night (W)]}").values_kw == (3, 3, 1, 2)


@pytest.mark.parametrize(
    ("heading", "words"), [("roof", "cut to the 10 kW"), ("house", "the lines at house carry 43.6 kW")]
)
def test_values_far_beyond_a_rating_are_questioned(tmp_path, heading, words):
    assert words in played(tmp_path, table_of(f"time;{heading}", ROW, W)).warnings[0]
    assert not played(tmp_path, table_of(f"time;{heading}", ROW, W), "unit: W").warnings


def test_panels_a_little_above_their_inverter_are_only_noted(tmp_path):
    found = played(tmp_path, table_of("time;roof", ROW, (3, 12)))
    assert (any("cut to" in each for each in found.notes), found.warnings) == (True, [])


def test_energy_without_a_unit_is_questioned(tmp_path):
    assert played_as_told(tmp_path, column(tmp_path, "Verbrauch", KWH).warnings[0]).values_kw == KW


@pytest.mark.parametrize(
    ("heading", "keys", "words"),
    [
        ("I (A)", "", "is in A, which is no power"),
        ("Q (kvar)", "", "load_kvar"),
        ("P", "unit: PS", "must be W, kW"),
    ],
)
def test_what_is_no_power_is_refused(tmp_path, heading, keys, words):
    assert words in refused(
        tmp_path, table_of(f"time;{heading}", ROW, KW), f"columns: {{house: {heading}}}, {keys}"
    )


def test_a_column_of_units_must_keep_to_one_kind(tmp_path):
    table = table_of("time;house;unit", ROW + ";kWh", KWH).replace("kWh", "m3", 1)
    assert "meter.csv:2: column unit: has both kWh and m3" in refused(tmp_path, table)
