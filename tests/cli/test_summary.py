import csv
import io
import json

import pytest

from mlsa_dist.cli import invoke
from mlsa_dist.cli.summary import print_summary
from tests.analysis.synthetic import HOSTILE, Law, saved, synthetic


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    results = synthetic(cases=2, replicas=10)
    results.status[0, 1, 0, 0] = 0
    return saved(results, tmp_path_factory.mktemp("summary") / "a.zarr")


def test_the_table_has_errors_slopes_and_warnings(store, capsys):
    assert invoke(["summary", store]) == 0
    out = capsys.readouterr().out
    for text in ("pooled over 2 cases", "RMSE", "1/128", "19/20", "-2.50", "1 replica pending"):
        assert text in out


def test_other_formats_keep_warnings_out_of_the_data(store, capsys):
    assert invoke(["summary", store, "--format", "csv"]) == 0
    out, err = capsys.readouterr()
    assert len(list(csv.DictReader(io.StringIO(out)))) == 12
    assert "1 replica pending" in err
    assert invoke(["summary", store, "--format", "latex"]) == 0
    assert capsys.readouterr().out.count(r"\begin{tabular}") == 2


def test_a_part_can_be_chosen(store, capsys):
    part = ["--case", "1", "--method", "multi", "--accuracy", "1/32", "--accuracy", "0.0625"]
    assert invoke(["summary", store, "--format", "json", *part]) == 0
    rows = json.loads(capsys.readouterr().out)["rows"]
    assert [(r["method"], r["accuracy"], r["done"]) for r in rows] == [
        ("multi", 1 / 16, 10),
        ("multi", 1 / 32, 10),
    ]


def test_stores_of_one_name_are_told_apart(store, tmp_path, capsys):
    other = saved(synthetic({"multi": Law()}, replicas=6), tmp_path / "a.zarr")
    assert invoke(["summary", store, other, "--format", "json"]) == 0
    methods = {row["method"] for row in json.loads(capsys.readouterr().out)["rows"]}
    assert len(methods) == 4
    assert f"{tmp_path / 'a'}: multi" in methods


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--case", "2"], "no case 2"),
        (["--method", "mutli"], "Did you mean 'multi'?"),
        (["--accuracy", "1/0"], "Choose from: 1/16, 1/32, 1/64, 1/128."),
        (["--component", "es"], "no component 'es'"),
        (["--baseline", "x"], "no method 'x'"),
        (["missing.zarr"], "no store at"),
    ],
)
def test_bad_arguments_exit_with_their_cause(store, capsys, arguments, message):
    assert invoke(["summary", store, *arguments]) == 2
    out, err = capsys.readouterr()
    assert message in err
    assert out == ""


def test_labels_are_not_markup_or_terminal_codes(capsys):
    print_summary(synthetic(dict.fromkeys([*HOSTILE, "\x1b[2J:smile:"], Law()), replicas=5))
    out = capsys.readouterr().out
    assert all(label in out for label in [*HOSTILE, "[2J:smile:"])
    assert "\x1b" not in out


def test_a_narrow_terminal_gets_fewer_columns_and_whole_numbers(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "dumb")
    print_summary(synthetic())
    out = capsys.readouterr().out
    assert max(map(len, out.splitlines())) <= 80
    assert "2.10e6" in out
    assert "…" not in out
