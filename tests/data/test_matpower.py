import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower import api as pypower
from scipy.io import savemat

from ilmgym import InputError, limits
from ilmgym.data.networks.matpower import parse_matpower, read_matpower
from ilmgym.data.networks.sources import BUNDLED, read_network
from ilmgym.physics import power_flow

CASE = """function mpc = small
% A comment with a quote ' and a bracket [.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    30 1 90 30 1 5 1 1 0 0 1 1.1 0.9;
    7  3 0  0  0 0 1 1 0 0 1 1.1 0.9;
    12 2 20 5  0 0 2 1 0 0 1 1.1 0.9;
    99 4 15 0  0 0 1 1 0 0 1 1.1 0.9;
];
mpc.gen = [
    7  0  0 Inf -Inf 1.02 100 1 300 0;
    12 40 0 30  -30  1.01 100 1 80  0;
    12 10 0 10  -10  1.01 100 0 20  0;
    30 5  2 4   -4   1    100 1 5   0;
];
mpc.branch = [
    7  30 0.01 0.1   0.02 120 0 0 0    0 1;
    30 7  0.01 0.12  0.02 0   0 0 0    0 1;
    7  12 0    0.05  0    80  0 0 0.98 3 1;
    12 30 0.01 -0.02 0    0   0 0 0    0 0;
    30 99 0.01 0.1   0    0   0 0 0    0 1;
];
mpc.gencost = [
    2 0 0 3 0.01 20 5 0;
    2 0 0 2 30   1  0 0;
    2 0 0 3 0.5  9  0 0;
    1 0 0 2 0    10 5 60;
];
mpc.bus_name = {
    'North; 100% [a';
    'O''Hara }';
};
"""


def parse(text):
    return parse_matpower(text, "small.m")


def test_the_tables_are_read_as_matpower_means_them():
    net = parse(CASE)
    assert net.bus_ids.tolist() == [30, 7, 12] and net.slack_bus == 1
    assert net.load_mw.tolist() == [90, 0, 20] and net.shunt_mvar.tolist() == [5, 0, 0]
    assert net.branch_names == ("7-30#1", "30-7#2", "7-12")
    assert net.rating_mva.tolist() == [120, np.inf, 80] and net.tap.tolist() == [1, 1, 0.98]
    assert np.degrees(net.shift[2]) == pytest.approx(3)
    assert net.gen_regulates.tolist() == [True, True, False] and net.gen_max_mvar[0] == np.inf
    assert net.gen_cost == pytest.approx(np.array([[0.01, 20, 5], [0, 30, 1], [0, 10, 10]]))
    assert not net.remarks


@pytest.mark.parametrize("name", ["case14", "case24_ieee_rts", "case57", "case118", "case300"])
def test_standard_cases_written_as_files_solve_as_in_pypower(name, tmp_path):
    case = getattr(pypower, name)()
    lines = [f"function mpc = {name}", f"mpc.baseMVA = {case['baseMVA']};"]
    for table in ("bus", "gen", "branch", "gencost"):
        rows = ("\t".join(map(repr, row)) for row in case[table].tolist())
        lines += [f"mpc.{table} = [", *rows, "];"]
    (tmp_path / "case.m").write_text("\n".join(lines))
    flow = power_flow(read_network(tmp_path / "case.m"))
    peer = pypower.runpf(case, pypower.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))[0]
    assert flow.net.bus_ids.tolist() == peer["bus"][:, 0].tolist()
    assert flow.vm[0] == pytest.approx(peer["bus"][:, 7], abs=1e-7)
    assert flow.va[0] == pytest.approx(np.radians(peer["bus"][:, 8]), abs=1e-7)
    assert flow.from_mvar[0] == pytest.approx(peer["branch"][:, 14], abs=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        CASE.replace("\n", "\r\n"),
        CASE.replace("\n", "\r"),
        CASE.replace("mpc", "s") + "end",
        CASE.replace("function mpc = small", "function [mpc] = small()"),
        CASE.replace("function mpc = small", ""),
        CASE.replace("mpc =", "[baseMVA, bus, gen, branch, gencost] =").replace("mpc.", ""),
        CASE.replace("0.9;", "0.9 % no semicolon; 5 6"),
        CASE.replace("30 1 90 30", "30, +1, 9.0e+1, ... the rest ] is below\n 30."),
        CASE.replace("0.9;\n", "0.9; "),
        CASE + "%{\nmpc.baseMVA = 1;\n%{\n%}\nmpc.bus(1, 3) = 0;\n%}\n",
        CASE + "mpc.dcline = [7 30 0 5 5];\nmpc.storage = [];\nmpc.areas = [1 7];",
    ],
    ids=range(11),
)
def test_other_ways_of_writing_give_the_same_network(text):
    assert parse(text) == parse(CASE)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding(encoding, tmp_path):
    (tmp_path / "small.m").write_text(CASE.replace("North", "Malmö"), encoding)
    net = read_matpower(tmp_path / "small.m")
    assert net == parse(CASE) and net.name == "small"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("};", "};\nmpc.bus(:, PD) = mpc.bus(:, PD) / 1e3;", "line 34: .*PD is not defined"),
        ("};", "};\nmpc.bus(9, 3) = 1;", "line 34: .*not a whole number from 1 to 4"),
        ("};", "};\nmpc.bus(:, 3) = mpc.bus(1, :);", "line 34: .*differ in size"),
        ("};", "};\nmpc.bus(:, 3) = mpc.bus(:, 3) / 0;", "line 34: .*not a finite, real number"),
        ("};", "};\nmpc.bus(:, 3) = sqrt(-1);", "line 34: .*not a finite, real number"),
        ("};", "};\nmpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);", "line 34: .*in code"),
        ("};", "};\nmpc.bus(2, :) = [];", "line 34: .*in code"),
        ("};", "};\nmpc.bus(:, 3) = system('ls');", "line 34: .*system is not defined"),
        ("};", "};\nfor k = 1:3\nmpc.bus(k, 3) = 0;\nend", "line 34: .* is code"),
        ("};", "};\nif 0\nelse\nmpc.baseMVA = 1;\nend", "line 35: 'else' is code"),
        ("};", "};\nif 0\nmpc.baseMVA = 1;", "has no `end`"),
        ("};", "};\nmpc.baseMVA = " + "(" * 900 + "1" + ")" * 900, "line 34: .*in code"),
        ("];\nmpc.gen =", "] / 1e3;\nmpc.gen =", "line 5: .*computes its tables in code"),
        ("];\nmpc.gen =", "]';\nmpc.gen =", "line 5: .*in code"),
        ("};", "};\nmpc = scale_load(2, mpc);", "line 34: .*scale_load is not defined"),
        ("};", "};\nreturn\nmpc.baseMVA = 1;", "line 35: .*in code"),
        ("};", "};\nmpc.dcline = [7 31 1 5 5];", "line 34: this dcline is at bus 31"),
        ("};", "};\nmpc.storage = [7 1];", r"line 34: mpc.storage \(storage\) is not modelled"),
        ("};", "};\nmpc.if.map = [1 2];", "interface limits"),
        ("};", "", "line 30: a bracket .* is never closed"),
        ("90 30", "90/k 30", "line 6: '90/k' in bus is not a number"),
        ("90 30", "90 - 30", "line 6: '-' in bus is not a number"),
        ("20 5  0", "20,5 5 0", "line 8: this row of bus has 14 values, but its first row has 13"),
        ("90 30", "NaN 30", "line 6: this bus has no finite value of Pd"),
        ("99 4", "12 4", "line 9: this bus has the number 12, which is already in use"),
        ("30 99", "30 98", "line 22: this branch is at bus 98, which mpc.bus does not list"),
        ("0.98 3 1", "0.98 3 0", r"line 8: this bus \(12\) has load or generation but no path"),
        ("0    0.05", "0    0", "branch 7-12 has no impedance"),
        ("3 0.01 20 5 0", "4 0.01 20 5 0", "line 25: this gencost is above quadratic"),
        ("2 30   1", "9 30   1", "line 26: this gencost has n = 9"),
        ("    2 0 0 3 0.5  9  0 0;\n", "", "3 rows for 4 generators"),
        ("mpc.branch", "mpc.lines", "there is no mpc.branch"),
        ("mpc.baseMVA = 100;", "", "baseMVA must be given"),
    ],
)
def test_what_would_be_misread_is_refused_with_its_line(old, new, message):
    assert old in CASE
    with pytest.raises(InputError, match=f"^small.m.*{message}"):
        parse(CASE.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "remark"),
    [
        ("7  3 0", "7  2 0", "bus 7 is the slack"),
        ("};", "};\nmpc.reserves.req = 150;", "not used: mpc.reserves.req"),
    ],
)
def test_what_is_left_out_is_announced(old, new, remark, tmp_path):
    (tmp_path / "small.m").write_text(CASE.replace(old, new))
    with pytest.warns(UserWarning, match=remark):
        assert remark in read_matpower(tmp_path / "small.m").remarks[0]


def test_a_piecewise_linear_cost_is_kept_beside_the_nearest_quadratic():
    points = " ".join(f"{mw} {0.1 * mw**2 + 20 * mw}" for mw in range(0, 101, 10))
    net = parse(re.sub(r"gencost = \[[^]]*", "gencost = [" + f"1 0 0 11 {points};" * 4, CASE))
    assert net.gen_cost[0, :2] == pytest.approx([0.1, 20], rel=0.01)
    assert net.cost_per_h([15, 110, -5]) == pytest.approx([325, 3390, -105]) and not net.remarks


@pytest.mark.parametrize(
    ("written", "degrees"),
    [("-30 20", [-30, 20]), ("0 0", [-np.inf, np.inf]), ("-360 0", [-np.inf, 0])],
)
def test_angle_limits_are_read_as_matpower_means_them(written, degrees):
    text = CASE.replace("0    0 0;", "0    0 0 0 0;").replace(" 1;\n", f" 1 {written};\n")
    net = parse(text)
    assert np.degrees([net.angle_min[0], net.angle_max[0]]) == pytest.approx(degrees)


RESCALING = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS T_BUS BR_R BR_X] = idx_brch;
mpc.bus(:, BASE_KV) = 20;
volts = mpc.bus(1, BASE_KV) * 1e3;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) / (volts^2 / (mpc.baseMVA * 1e6));
pf = 0.8;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
mpc.bus(1:end, PD) = mpc.bus(:, PD) .* pf;
fixed = 0;
if fixed
    k = find(mpc.gen(:, 1));
    mpc.baseMVA = 1;
end
"""


def test_a_file_may_rescale_its_tables():
    net, plain = parse(CASE + RESCALING), parse(CASE)
    assert net.branch_x == pytest.approx(plain.branch_x / 4) and net.base_mva == 100
    assert net.load_mw == pytest.approx([72, 0, 16]) and net.load_mvar == pytest.approx([54, 0, 12])


def test_column_names_have_matpowers_numbers():
    code = "define_constants;\nmpc.gen(2, PMAX) = ANGMIN + 100 * PC1 + 1e4 * MU_PMAX + 1e6 * COST;"
    assert parse(CASE + code).gen_max_mw[1] == 5_22_11_12


@pytest.mark.parametrize(
    ("written", "value"),
    [("50/4", 12.5), ("9-2^2", 5), ("9+-2^2", 5), ("2^3^2", 64), ("2^-1*8", 4), ("8/2./2", 2)],
)
def test_arithmetic_has_matlabs_precedence(written, value):
    assert parse(CASE.replace("= 100;", f"= {written};")).base_mva == value
    assert parse(CASE.replace("90 30", f"{written} 30")).load_mw[0] == value


def test_a_dc_line_is_a_fixed_transfer_less_its_losses():
    net = parse(CASE + "mpc.dcline = [7 30 1 40 0 3 -2 1 1 -50 50 -9 9 -9 9 1 0.02];")
    assert "40 MW from 7 to 30" in net.remarks[0]
    as_loads = parse(CASE).replace(load_mw=[90 - 38.2, 40, 20], load_mvar=[32, -3, 5])
    flow, expected = power_flow(net), power_flow(as_loads)
    assert flow.voltage == pytest.approx(expected.voltage)
    assert flow.gen_mw[0] == pytest.approx([*expected.gen_mw[0], -40, 38.2])
    assert net.gen_min_mw[3:].tolist() == net.gen_max_mw[3:].tolist() and not net.gen_cost[3:].any()


@pytest.mark.parametrize("form", ["struct", "packed", "tables", "dict", "lists"])
def test_mat_files_and_dicts_solve_as_in_pypower(form, tmp_path):
    source = case = pypower.case24_ieee_rts()
    if form == "lists":
        source = {name: np.asarray(value).tolist() for name, value in case.items()}
    elif form != "dict":
        source = tmp_path / "rts.mat"
        savemat(source, case if form == "tables" else {"s": case}, do_compression=form == "packed")
    net = read_network(source)
    peer = pypower.runpf(case, pypower.ppoption(VERBOSE=0, OUT_ALL=0))[0]
    assert power_flow(net).vm[0] == pytest.approx(peer["bus"][:, 7], abs=1e-7)
    assert net.gen_cost == pytest.approx(case["gencost"][:, 4:]) and not net.remarks


def test_faults_in_dicts_and_mat_files_name_their_row(tmp_path, monkeypatch):
    case = pypower.case9()
    case["branch"][2, 1] = 77
    with pytest.raises(InputError, match="row 3 of branch: this branch is at bus 77"):
        read_network(case)
    with pytest.raises(InputError, match="bus must be a table of real numbers"):
        read_network(case | {"bus": [[1, 2], ["a"]]})
    path = tmp_path / "case.mat"
    savemat(path, {"a": case, "b": case})
    with pytest.raises(InputError, match=r"several cases \(a, b\)"):
        read_network(path)
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(InputError, match=r"case\.mat: cannot be read"):
        read_network(path)
    savemat(path, {"mpc": case | {"bus": np.zeros((9000, 13))}}, do_compression=True)
    monkeypatch.setattr(limits, "FILE_BYTES", 100_000)
    with pytest.raises(InputError, match="unpacked bytes are over the limit"):
        read_network(path)


@pytest.mark.parametrize(
    "text",
    [CASE, CASE.replace("0.9;\n", "0.9; "), CASE.replace("0.9;", "... 5;\n 0.9 % ] 1; 2; 3")],
    ids=range(3),
)
def test_too_many_buses_are_refused_before_the_file_is_parsed(text, tmp_path, monkeypatch):
    (tmp_path / "large.m").write_text(text + "[")
    for most, cause in ((3, "buses are over the limit of 3"), (4, "never closed")):
        monkeypatch.setattr(limits, "BUSES", most)
        with pytest.raises(InputError, match=cause):
            read_network(tmp_path / "large.m")


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("in_struct", [False, True])
def test_too_many_buses_are_refused_before_a_mat_file_is_loaded(
    in_struct, packed, tmp_path, monkeypatch
):
    noise = np.random.default_rng(0).random((9000, 3))  # longer than the bus table, and before it
    case, path = {"x": noise} | pypower.case9(), tmp_path / "case.mat"
    savemat(path, {"mpc": case} if in_struct else case, do_compression=packed)
    monkeypatch.setattr(limits, "BUSES", 9)
    assert read_network(path).n_bus == 9
    monkeypatch.setattr(limits, "BUSES", 8)
    monkeypatch.setattr("scipy.io.loadmat", lambda *_, **__: pytest.fail("it was loaded"))
    with pytest.raises(InputError, match=r"case\.mat: its buses are over the limit of 8"):
        read_network(path)


def test_files_that_are_no_case_are_refused(tmp_path, monkeypatch):
    (tmp_path / "folder.m").mkdir()
    (tmp_path / "empty.m").touch()
    (tmp_path / "empty.mat").touch()
    (tmp_path / "binary.m").write_bytes(bytes(range(256)))
    (tmp_path / "large.m").write_text(CASE + " " * 100_000)
    monkeypatch.setattr(limits, "FILE_BYTES", 100_000)
    causes = {
        "missing.m": "cannot be read",
        "folder.m": "cannot be read",
        "empty.m": "no mpc.bus",
        "binary.m": "is not a text file",
        "large.m": "bytes are over the limit",
        "case.raw": "must be a MATPOWER .m or .mat file",
        "empty.mat": "not a .mat file of MATLAB's version 5 to 7",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            read_network(tmp_path / name)


TOKENS = re.findall(r"[\w.]+|\s+|.", CASE)
NUMBERS = [k for k, token in enumerate(TOKENS) if token[0].isdigit()]
VALUES = ["0", "1", "2", "3", "4", "7", "-1", "0.5", "1e-320", "1e308", "1e999", "-Inf", "NaN"]
SCRAPS = [*"[]{}();,'\"%=\n\0", "", "...", "%{\n", "mpc.bus = [];", "mpc.gen = 1;", "end", "é"]


def assert_read_or_refused(text):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            net = parse(text)
        except InputError as error:
            assert str(error).startswith("small.m") and len(str(error).splitlines()) == 1
            return
        flow = power_flow(net)
    assert np.isfinite(flow.vm).all() == flow.converged[0]


@settings(max_examples=300)
@given(st.dictionaries(st.sampled_from(NUMBERS), st.sampled_from(VALUES), min_size=1, max_size=3))
def test_damaged_numbers_end_in_a_network_or_an_input_error(changes):
    assert_read_or_refused("".join(changes.get(k, token) for k, token in enumerate(TOKENS)))


@settings(max_examples=200)
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(CASE + RESCALING)),
            st.sampled_from([0, 1, 2, 40, 150, len(CASE)]),
            st.sampled_from(SCRAPS) | st.text(max_size=3),
        ),
        min_size=1,
        max_size=3,
    )
)
def test_damaged_text_ends_in_a_network_or_an_input_error(edits):
    text = CASE + RESCALING
    for start, length, scrap in edits:
        text = text[:start] + scrap + text[start + length :]
    assert_read_or_refused(text)


@pytest.mark.parametrize(
    ("name", "load_mw", "rating_kind"),
    [
        ("ieee14_liao", 340.0, "mva"),
        ("ieee30_wu", 251.7, "series_current"),
        ("ieee30_yousefi", 217.4, "mva"),
        ("ne39_wu", 6230.5, "series_current"),
        ("cigre32", 10940.0, "mw"),
    ],
)
def test_the_bundled_networks_carry_their_papers_load(name, load_mw, rating_kind):
    net = BUNDLED[name]()
    assert (net.name, net.rating_kind, net.remarks) == (name, rating_kind, ())
    assert net.load_mw.sum() == pytest.approx(load_mw)


def test_a_solved_version_1_case_has_no_angle_limits_and_octaves_block_comment_is_skipped(tmp_path):
    (tmp_path / "old.m").write_text(
        "function [baseMVA, bus, gen, branch] = old\nbaseMVA = 100;\n"
        "bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 50 10 0 0 1 1 0 110 1 1.1 0.9];\n"
        "gen = [1 50 0 99 -99 1 100 1 99 0];\n"
        "branch = [1 2 0.01 0.1 0 0 0 0 0 0 1 50.3 12 -50 -10];\n"
        "#{\nbus(:, 3) = bus(:, 3) * 2;\n#}\n"
    )
    net = read_network(tmp_path / "old.m")
    assert net.load_mw.tolist() == [0, 50]
    assert not np.isfinite([net.angle_min, net.angle_max]).any()
