import pickle

import numpy as np
import pandas as pd
import pytest

import mlsa_dist as mlsa
from mlsa_dist.kernels.compiler.usercode import dumps
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Leg

ROWS = [[1101.5, 0.02], [98.25, -0.01], [120.0, 0.035]]
PLAIN = "fund,rate\n1101.5,0.02\n98.25,-0.01\n120,0.035\n"
FRAME = pd.DataFrame(ROWS, columns=["fund", "rate"])


def read(folder, content, **options):
    path = folder / "esg.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return mlsa.ScenarioTable.read(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "   "),
        "fund;rate\n1101,5;0,02\n98,25;-0,01\n120;0,035\n",
        "Szenarien für 2026;\n\nfund;rate\n1.101,50 €;2%\n98,25 €;-1%\n120 €;3,5%\n".encode(
            "cp1252"
        ),
        "sep=;\nfund;rate;\n1 101,5;2E-2;\n98,25;−0,01;\n120;,035;\n;;\n",
        'fund,rate\n"1,101.5",0.02\n"98.25",(0.01)\n120,0.035\n',
        "ESG run, year end\nSeed,42\n\n fund , rate \n1101.5 , 0.02\n\n98.25,-0.01\n,\n120,.035",
        ",fund,rate\n0,1101.5,0.02\n1,98.25,-0.01\n2,120,0.035\n",
        "date,fund,rate,index\n,EUR,%,\n46387,1101.5,0.02,1\n"
        "46387,98.25,-0.01,2\n46387,120,0.035,3\n",
        "Scenario ID,fund,rate\n17,1101.5,0.02\n4,98.25,-0.01\n90,120,0.035\n",
        "name,fund,date,rate,note\nup,1101.5,31.12.2026,0.02,\nS2,98.25,31.12.2026,-0.01,low\n"
        "flat,120,31.12.2026,0.035,\nSource: our generator\n",
    ],
)
def test_a_file_gives_the_same_table_however_it_was_saved(tmp_path, content):
    table = read(tmp_path, content)
    assert (table.columns, table.rows.tolist()) == (("fund", "rate"), ROWS)
    assert table.digest == mlsa.ScenarioTable(FRAME).digest


def test_numbers_survive_a_round_trip_to_the_last_bit(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((300, 3)) * 10.0 ** rng.integers(-9, 9, (300, 3)))
    for options in ({}, {"index": False}, {"sep": ";", "decimal": ","}, {"header": False}):
        table = read(tmp_path, frame.to_csv(**options))
        np.testing.assert_array_equal(table.rows[:, -3:], frame)
        assert table.rows.shape[1] == 3 + ("header" in options)  # an untitled index is not guessed


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("fund,rate\n1.5,2\n\n2.5,\n", r"esg.csv: row 4, column 2 \('rate'\) is empty"),
        ("fund,rate\n#N/A,2\n2.5,1\n3,1\n", r"row 2, column 1 \('fund'\) holds '#N/A'"),
        ("fund,rate\n1.5,2\n2.5,l.5\n3,1\n", r"row 3, column 2 .* 'l.5', which is not a number"),
        ("fund,rate\n1.5,2\n2.5,inf\n", "row 3, column 2 .* finite"),
        ("fund,rate\n1.5,2 bp\n2.5,3 bp\n", "row 2, column 2 .* '2 bp'"),
        ("fund,gap,rate\n1.5,,2\n2.5,,1\n", r"row 2, column 2 \('gap'\) is empty"),
        ("fund;rate\n1,234;2\n2,500;1\n", "row 2, column 1 .* Give decimal="),
        ("fund;rate\n1.234;2\n2.500;1\n", "row 2, column 1 .* Give decimal="),
        ("fund;rate\n1,5;2\n2.5;1\n", "row 3, column 1 .* has decimal commas"),
        ("101,5\n98,25\n", "may be one number or two"),
        ("fund,rate\n1.5,2\n2,5,1\n3,1\n", "row 3, column 3 holds a number, but the header ends"),
        ("fund,rate\n" + "1.5,2\n" * 300 + "2,5,1\n", "row 302 has 3 cells"),
        ("fund,rate\n1.5,2\n2.5,1\n3.", "row 4, column 2 .* is empty"),
        ("abc,1.5\n2.5,1\n3,1\n", "row 1, column 1 holds 'abc'"),
        ("name,fund\na,1.5\nb,2\nTotal,3.5\n", "row 4, column 1 .* no scenario"),
        ("fund,fund\n1.5,2\n", "columns 1 and 2 are both 'fund'"),
        ('fund,rate\n1.5,2\n"2.5,1\n3,1\n', "a quote in row 3 is not closed"),
        ("fund,rate\n", "no numbers"),
        ("", "no numbers"),
        (b"PK\x03\x04 cut short", "not an xlsx workbook"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx or CSV"),
    ],
)
def test_what_is_missing_or_ambiguous_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(mlsa.InputError, match=message):
        read(tmp_path, content)


def test_options_settle_what_a_file_leaves_open(tmp_path):
    assert read(tmp_path, "a;b\n1,234;2\n", decimal=",").rows.tolist() == [[1.234, 2]]
    assert read(tmp_path, "a;b\n1,234;2\n", decimal=".").rows.tolist() == [[1234, 2]]
    assert read(tmp_path, "fund\n101,5\n98,25\n").rows.tolist() == [[101.5], [98.25]]
    assert read(tmp_path, "фонд\n1.5\n".encode("cp1251"), encoding="cp1251").columns == ("фонд",)
    table = read(tmp_path, "a,w,b,c\n1,3,2,x\n4,1,5,7\n", weights="W", columns=["b", "a"])
    assert (table.rows.tolist(), table.weights.tolist()) == ([[2, 1], [5, 4]], [0.75, 0.25])
    with pytest.raises(mlsa.InputError, match=r"row 3, column 2 .* negative"):
        read(tmp_path, "a,w\n1,3\n4,-1\n", weights="w")
    with pytest.raises(mlsa.InputError, match=r"no such file.*Did you mean 'esg.csv'"):
        mlsa.ScenarioTable.read(tmp_path / "egs.csv")


def test_titles_become_attributes(tmp_path):
    table = read(tmp_path, "Fund value (€),yield,10y\n1.5,2,3\n")
    assert table.columns == ("Fund_value", "yield_", "x10y")
    assert read(tmp_path, "fund,1,5,10\n1.5,2,3,4\n").columns == ("fund", "x1", "x5", "x10")


def test_a_share_index_is_no_index_of_rows(tmp_path):
    assert read(tmp_path, "index,rate\n4512,0.5\n3890,0.2\n").columns == ("index", "rate")


def test_a_workbook(tmp_path):
    path = tmp_path / "esg.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame([["Read me"]]).to_excel(book, sheet_name="Notes", header=False, index=False)
        dated = FRAME.assign(date=pd.Timestamp("2026-12-31"))
        dated.to_excel(book, sheet_name="Base", startrow=2, startcol=1)
        book.sheets["Base"]["A1"] = "Year end"
    assert mlsa.ScenarioTable.read(path).digest == mlsa.ScenarioTable(FRAME).digest
    with pd.ExcelWriter(path, mode="a") as book:
        FRAME.replace(-0.01, None).to_excel(book, sheet_name="Shock", startrow=3, index=False)
    with pytest.raises(mlsa.InputError, match="'Base', 'Shock' all hold numbers"):
        mlsa.ScenarioTable.read(path)
    with pytest.raises(mlsa.InputError, match=r"row 6, column 2 \('rate'\) is empty"):
        mlsa.ScenarioTable.read(path, sheet="Shock")


@pytest.mark.parametrize(
    ("rows", "weights", "message"),
    [
        ([[1, 2], [3, np.nan]], None, "row 1, column 2 is empty"),
        ([[1, 2], [3]], None, "must be a DataFrame or an array"),
        (np.zeros((0, 2)), None, "no rows"),
        (np.zeros((2, 1001)), None, "limits"),
        ([1, 2], [1], "2 rows, but `weights`"),
        ([1, 2], [1, -1], r"weights\[1\] is -1"),
        ([1, 2], [0, 0], "every weight is 0"),
        (FRAME, "weight", "no column 'weight' for the weights"),
        ("esg.csv", None, "ScenarioTable.read"),
    ],
)
def test_bad_rows_and_weights_are_refused(rows, weights, message):
    with pytest.raises(mlsa.InputError, match=message):
        mlsa.ScenarioTable(rows, weights)


def three_ways(y, z, p):
    fund, _ = y
    return fund, y[1], y.fund * y.rate


def test_samplers_draw_rows_by_weight_on_a_worker_too():
    table = mlsa.ScenarioTable(FRAME.rename(columns=str.upper), [1, 0, 3])
    model = mlsa.NestedModel(table, three_ways, inner_dim=1)
    target = pickle.loads(dumps(mlsa.Mean(model)))
    fund, rate, product = target.sampler([Leg(2)], Stream.named("rows")).draw(10_000)[0]
    assert set(zip(fund, rate, strict=True)) == {(1101.5, 0.02), (120.0, 0.035)}
    assert (fund == 120).mean() == pytest.approx(0.75, abs=4 * 0.0044)
    np.testing.assert_allclose(product, fund * rate)


@pytest.mark.parametrize("loss", [lambda y, z, p: 2 * y, lambda y, z, p: 2 * y[0]])
def test_a_single_column_is_a_number_or_a_row(loss):
    target = mlsa.Mean(mlsa.NestedModel(mlsa.ScenarioTable([3.0]), loss, inner_dim=1))
    assert target.sampler([Leg(1)], Stream.named("rows")).draw(2).ravel().tolist() == [6, 6]


def test_mistakes_in_a_model_on_a_table_show_its_columns():
    table = mlsa.ScenarioTable(FRAME)
    with pytest.raises(mlsa.ModelError, match=r"(?s)no attribute 'fond'.*3 rows: fund, rate"):
        mlsa.Mean(mlsa.NestedModel(table, lambda y, z, p: y.fond, inner_dim=1)).check()
    with pytest.raises(mlsa.InputError, match="needs `inner_dim` by name"):
        mlsa.NestedModel(table, three_ways, 30)


def test_any_change_to_a_table_changes_the_identity_of_its_targets():
    tables = [
        mlsa.ScenarioTable(FRAME),
        mlsa.ScenarioTable(FRAME, [1, 1, 2]),
        mlsa.ScenarioTable(FRAME.replace(120.0, np.nextafter(120, 121))),
        mlsa.ScenarioTable(FRAME.set_axis(["rate", "fund"], axis=1)),
    ]
    models = [mlsa.NestedModel(table, three_ways, inner_dim=1) for table in tables]
    assert len({mlsa.Mean(model).identity()["scenarios"] for model in models}) == 4
