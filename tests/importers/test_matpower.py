import re

import pytest

from benchmarks.importing import matpower_cases, stated_load_kw
from evengrid_importers.matpower.matlab import case_fields
from tests.importers.support import CASE, loads_kw, noted, read, refusal, saved

RADIAL = (
    "10ba 118zh 1197 12da 136ma 141 15da 15nbr 16am 16ci 17me 18 18nbr 22 28da 33bw 33mg 34sa 38si 4_dist "
    "51ga 51he 533mt_hi 533mt_lo 69 70da 74ds 85 94pi"
)
CASES = {path.stem.removeprefix("case"): path for path in matpower_cases()}


@pytest.mark.parametrize("name", RADIAL.split())
def test_radial_cases_have_their_load(name):
    assert sum(loads_kw(read(CASES[name]).grid).values()) == pytest.approx(stated_load_kw(CASES[name]))


def test_case33bw_is_in_kilowatts_with_its_ties_open():
    reading = read(CASES["33bw"])
    assert sum(loads_kw(reading.grid).values()) == 3715
    assert sum(not line.closed for line in reading.grid.lines) == 5
    assert reading.grid.lines[0].coupling_kw == pytest.approx(1000 * 12.66**2 / 0.047, rel=1e-6)
    assert noted(reading, "no rating for 37 lines")


@pytest.mark.parametrize(
    ("script", "rows"),
    [
        ("mpc.x = [1 -2, 3 - 4 5-6 -7^2];", [[1, -2, -1, -1, -49]]),
        ("mpc.x = [\n1 -2\n3 - 4 2*-3 % note\n];", [[1, -2], [-1, -6]]),
        ("mpc.x = [1 ... more\n 2\n3 4];", [[1, 2], [3, 4]]),
        ("a = 2; mpc.x = [a (3) sqrt(16)/2 1.5e1 2^-1 0.1*.5];", [[2, 3, 2, 15, 0.5, 0.05]]),
        ("mpc.x = [1 2; 3 4]; y = mpc.x; mpc.x(end, :) = y(1, :).*[10 100];", [[1, 2], [10, 200]]),
        ("mpc.x = [1 2 3]; mpc.x(2:end) = 0; mpc.x(1, 1) = 5; mpc.x = mpc.x';", [[5], [0], [0]]),
        ("define_constants; mpc.x = [PD RATE_A PMAX ANGMIN];", [[3, 6, 9, 12]]),
        ("mpc.x = 1;\n%{\nmpc.x = 2;\n%}\nmpc.n = {'50% }'; 'it''s'};\nreturn\nmpc.x = 3;", [[1]]),
        (
            "mpc.x = [1 2]; mpc.x(end + 1, :) = [3 4]; mpc.x(4, 3) = 5;",
            [[1, 2, 0], [3, 4, 0], [0, 0, 0], [0, 0, 5]],
        ),
        (
            "mpc = struct(); mpc.x = []; mpc.x(end+1, :) = [1 2]; mpc.x = [mpc.x; 3 zeros(1, 1)];",
            [[1, 2], [3, 0]],
        ),
        ("a = [1; 2]; a(end + 1) = 3; b(2) = 7; mpc.x = [a.' b];", [[1, 2, 3, 0, 7]]),
        ("mpc.x = [1 2; 3 4; 5 6]; mpc.x([1 end], :) = []; mpc.x(:, 1) = [];", [[4]]),
        ("a = ones(2, 3); [m, n] = size(a); mpc.x = [m n size(a) length(a) numel(a)];", [[2, 3, 2, 3, 3, 6]]),
        ("mpc.x = [zeros(2) Inf(2, 1) ones(size([1; 2]))] > 0;", [[0, 0, 1, 1]] * 2),
        ("mpc.x = [ones(2, 1) * [1 2]; repmat(7, 1, 2)] .* [1 10];", [[1, 20], [1, 20], [7, 70]]),
        (
            "mpc.x = [1 0; 2 5; 3 0]; mpc.x(mpc.x(:, 2) == 0 & mpc.x(:, 1) ~= 1, 2) = 9;",
            [[1, 0], [2, 5], [3, 9]],
        ),
        ("mpc.x = [1 0; 0 4]; mpc.x(~mpc.x) = [2 3]; mpc.x = mpc.x(:)';", [[1, 2, 3, 4]]),
        (
            "a = [4 5 6]; mpc.x = [a([true false true]) a([1 1]) find(ismember(a, [5 6]))];",
            [[4, 6, 4, 4, 2, 3]],
        ),
        (
            "a = [1 4; 3 2]; mpc.x = [sum(a); max(a); min(a, 2); sum(a, 2)'];",
            [[4, 6], [3, 4], [1, 2], [2, 2], [5, 5]],
        ),
        ("mpc.x = vertcat(round([2.5 -2.5]), horzcat(floor(-0.5), fix(-1.5)));", [[3, -3], [-1, -1]]),
        (
            "for k = 1:3\n if k == 1, a = 10; elseif k < 3 && 1\n a = 20;\n else a = nan; a(end) = 30; end\n"
            " mpc.x(k, :) = [\n 1 2\n] * a; disp(k)\nend\nmpc.x(1) = 0;",
            [[0, 20], [20, 40], [30, 60]],
        ),
        ("mpc.x = 1; if 0, system('ls'); end; for k = 1:9, mpc.x = k; return; end; mpc.x = 5;", [[1]]),
        ("function s = f()\ns.x = 1./[2 4];\nend", [[0.5, 0.25]]),
    ],
)
def test_statements_mean_what_they_do_in_matlab(script, rows):
    assert case_fields(script)["x"].rows == rows


@pytest.mark.slow
@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "system('ls')",
        "mpc = loadcase('case33bw');",
        "while 1, mpc.baseMVA = 2; end",
        "if 1, mpc.baseMVA = 2;",
        "for k = 1:3, continue; end",
        "for k = 1:1e6, x = k + k + k + k + k + k + k + k + k + k + k + zeros(3000); end",
        "mpc.gen(2, :) = [3 0 0];",
        "mpc.bus(:, 3) = ones(2, 1);",
        "x = zeros(1e5);",
        "x(1e7, 1e7) = 1;",
        "x = mpc.bus(4, 1);",
        "mpc.bus(4, 3) = 1;",
        "mpc.bus(2, 3) = [];",
        "x = 1:1e12;",
        "x = 10^1000;",
        "x = " + "(" * 500 + "1" + ")" * 500,
        "x = [1 2",
    ],
)
def test_other_statements_are_refused_by_line(tmp_path, statement):
    assert "case.m:14: " in refusal(saved(tmp_path, "case.m", CASE + statement))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 1 0.3 0 0", "2 1 0.3 0", r"case.m:6: this row has 12 values"),
        ("2 1 0.3", "2 1 NaN", r"case.m:6: PD in row 2 of mpc.bus must be a finite"),
        ("2 3 0.01", "2 9 0.01", r"case.m:12: T_BUS .* no such bus"),
        ("3 1 0.2", "2 1 0.2", r"case.m:7: BUS_I"),
        ("mpc.baseMVA = 10;", "", r"baseMVA"),
    ],
)
def test_faults_name_their_place(tmp_path, old, new, message):
    assert re.search(message, refusal(saved(tmp_path, "case.m", CASE.replace(old, new))))


def test_what_is_left_out_is_named(tmp_path):
    text = CASE + "mpc.branch(2, 11) = 0;\nmpc.storage = [2 0.1 0];\n% Привет"
    reading = read(saved(tmp_path, "case.m", text, "cp1251"))
    assert loads_kw(reading.grid) == {"1": 0, "2": 300}
    assert noted(reading, "no supply", "bus 3", "200 kW")
    assert noted(reading, "not modelled", "mpc.storage")


def test_a_meshed_case_is_refused():
    assert re.search(r"meshed, with 1 loop.*--open 'branch \d'", refusal(CASES["9"]))
