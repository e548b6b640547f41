import csv
import io
import json
import re
import shutil
import subprocess

import pytest

from mlsa_dist import analysis
from mlsa_dist.analysis import export
from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.tables import Summary
from tests.analysis.synthetic import HOSTILE, Law, synthetic


@pytest.fixture(scope="module")
def results():
    labels = [*HOSTILE, 'a,"b"\nc', " @sum", "σ-ad~--!`"]
    results = synthetic({label: Law(2, 1 + i) for i, label in enumerate(labels)}, replicas=10)
    results.status[0, 0, 0] = 0
    results.status[0, 1, 0, 0], results.message[0, 1, 0, 0] = 2, r"100% \input{x}"
    return results


@pytest.fixture(scope="module")
def summary(results):
    return Summary(Replicas(results))


def test_csv_keeps_full_precision_and_runs_no_formula(results, summary):
    rows = list(csv.DictReader(io.StringIO(export.to_csv(summary))))
    labels = list(dict.fromkeys(row["method"] for row in rows))
    assert labels[:3] == ["</script><b>", "'=1+1", "50%_a&b"]
    assert labels[6:8] == ['a,"b" c', "' @sum"]
    assert len(rows) == 36
    assert float(rows[0]["rmse"]) == analysis.summarize(results).rmse[0, 0]
    assert float(rows[0]["slope_cost_vs_accuracy"]) == pytest.approx(-2)
    assert (rows[2]["rmse"], rows[2]["pending"]) == ("", "10")


def test_json_is_strict_and_keeps_labels_as_they_are(results, summary):
    document = json.loads(export.to_json(summary), parse_constant=pytest.fail)
    assert {row["method"] for row in document["rows"]} == set(results.method.values)
    assert document["rows"][2]["rmse"] is None
    assert document["slopes"][0]["theory"] == -2
    assert "10 replicas pending" in document["warnings"][0]


def test_latex_escapes_labels_and_messages(summary):
    text = export.to_latex(summary)
    for escaped in (r"50\%\_a\&b", r"\textless{}/script\textgreater{}", r"\textbackslash{}input\{"):
        assert escaped in text
    assert not re.search(r"(?<!\\)%", text.split("\n", 1)[1])
    table = text.split(r"\toprule")[1].split(r"\bottomrule")[0]
    lines = [line for line in table.splitlines() if line.endswith(r"\\")]
    assert len({len(re.findall(r"(?<!\\)&", line)) for line in lines}) == 1


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on PATH")
def test_latex_compiles(summary, tmp_path):
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{head}\n{export.to_latex(summary)}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
