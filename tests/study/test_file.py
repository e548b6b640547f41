"""Study files as people save them, and as they get them wrong."""

import codecs
import sys
import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlsa_dist import InputError, ModelError, Study
from mlsa_dist.study import load_problem
from mlsa_dist.study.study import default_store, plan_study
from tests.runtime.support import HELPERS, MODEL

CLEAN = """\
# Étude de la VaR
name = "été"
seed = 7
replicas = 1000
accuracy = ["1/32", 0.015625]

[problem]
model = "modèle.py:book"
target = "var"
alpha = 0.975
params = { weight = 0.5 }
reference = 1.25

[[method]]
name = "mlsa"
label = "première"
start = 1.0
coarsest = 16
framework = "gaussian"
bounds = [0, 9]
step = { gain = [2, 0.75], offset = 2500 }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dossier é")
    (folder / "modèle.py").write_text(MODEL)
    (folder / "helpers.py").write_text(HELPERS)
    return folder


def load(folder, content):
    (folder / "s.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    study = Study.from_file(folder / "s.toml")
    plan_study(study)
    return study


def meaning(study):
    (case,), (method,) = study._cases, study._methods
    identity, reference = case.target.identity(), case.reference.tolist()
    return repr(study), identity, reference, method


def changed(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new, 1)


def test_the_clean_file(folder):
    study = load(folder, CLEAN)
    assert (study.name, study.seed, study.replicas) == ("été", 7, 1000)
    assert (study.accuracy, study.labels) == ((1 / 32, 1 / 64), ("première",))
    (case,), (method,) = study._cases, study._methods
    assert (case.target.alpha, dict(case.target.model.params)) == (0.975, {"weight": 0.5})
    assert [(m.step.gain, m.step.offset, m.bounds) for m in method.at.values()] == [
        (2, 2500, (0, 9)),
        (0.75, 2500, (0, 9)),
    ]


SAME = {
    "utf-8 with a mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "a comment in another code page": "# Исследование\n".encode("cp1251") + CLEAN.encode(),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "no-break spaces": CLEAN.replace(" = ", "\xa0=\xa0"),
    "method case": changed('"mlsa"', '" MLSA "'),
    "target case": changed('"var"', '"VaR "'),
    "target alias": changed('"var"', '"Quantile"'),
    "choice case": changed('"gaussian"', '" Gaussian"'),
    "key case": changed("seed", "Seed").replace("gain", "Gain").replace("alpha", "Alpha"),
    "spaced path": changed("modèle.py:book", " ./modèle.py : book "),
    "windows path": changed('"modèle.py:book"', r"'.\modèle.py:book'"),
    "1e3": changed("1000", "1e3"),
    "quoted 1e3": changed("1000", '"1e3"'),
    "quoted seed": changed("= 7", '= " 7"'),
    "quoted alpha": changed("0.975", '"0.975"'),
    "quoted params": changed("0.5", '"1/2"'),
    "quoted settings": changed("[2, 0.75]", '["2", "3/4"]').replace("= 16", '= "1.6e1"'),
    "quoted reference": changed("1.25", '"1.25"'),
    "power": changed('"1/32"', '"2^-5"'),
    "single method table": changed("[[method]]", "[method]"),
}


@pytest.mark.parametrize("name", SAME)
def test_a_variant_means_what_the_clean_file_means(folder, name):
    assert meaning(load(folder, SAME[name])) == meaning(load(folder, CLEAN))


def test_a_guessed_code_page_is_announced_where_it_matters(folder, caplog):
    load(folder, CLEAN.encode("cp1252"))
    assert "read as Windows-1252. If line 2 is not" in caplog.text
    with pytest.raises(InputError, match="line 1 is in an unknown code page"):
        load(folder, 'name = "Исследование"'.encode("cp1251"))


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("0.975", "97.5", r"alpha.*0\.975"),
        ("0.975", '"97.5%"', r"alpha = '97\.5%' is a percentage\. Write 0\.975"),
        ("0.975", "0,975", r"(?s)line 10 .*decimal comma"),
        ("0.975", '"0,975"', "alpha = '0,975' has a decimal comma"),
        ("0.015625", "0,015625", "decimal comma"),
        ("0.015625", "0,5", "decimal comma"),
        ("1000", '"1,000"', "replicas = '1,000' has .* thousands separator"),
        ('"1/32"', "1/32", "Put a fraction in quotes"),
        ('"1/32"', '"1/0"', "accuracy = '1/0' is not a finite number"),
        ('"1/32"', '"1/64"', "accuracy has the value 0.015625 twice"),
        ('"1/32"', "nan", "accuracy must be a finite number"),
        ('"var"', "“var”", "Typographic quotes"),
        ('"var"', "var", "Text goes in quotes"),
        ("1000", "1.000", "Write 1 or 1000"),
        ("1000", "2.5", "replicas must be a whole number"),
        ("1000", "true", "replicas must be a number, not true"),
        ("= 7", "= -1", "seed must be a whole number of at least 0"),
        ("replicas", "replica", "no key 'replica'. Did you mean 'replicas'"),
        ("[[method]]", "[[methods]]", "Did you mean 'method'"),
        ("alpha", "alpah", "Did you mean 'alpha'"),
        ("reference", "refrence", "Did you mean 'reference'"),
        ("weight", "wieght", "Did you mean 'weight'"),
        ("coarsest", "coarsets", "method 'première'.*Did you mean 'coarsest'"),
        ("offset", "ofset", "step has no key 'ofset'. Did you mean 'offset'"),
        ('"mlsa"', '"msla"', "Did you mean 'mlsa'"),
        ('"var"', '"vaar"', "Did you mean 'var'"),
        (":book", ":bok", "Did you mean 'book'"),
        (":book", ":loss", "is a function, not a NestedModel"),
        (":book", "", "must name a file and an object"),
        ("modèle.py", "modele.py", "no file modele.py .*Did you mean 'modèle.py'"),
        ("[2, 0.75]", "[2, 1, 1]", "step.gain has 3 values for 2 accuracies"),
        ("[2, 0.75]", "[2, -1]", "step.gain = -1: it should be greater than 0"),
        ("coarsest = 16", "coarsest = true", "coarsest cannot be true"),
        ("coarsest = 16", "coarsest = 16\nseed = 1", "Move it above the first table"),
        ("alpha = 0.975", "", "needs `alpha`"),
        ("1000", "1e12", "replicas in all is over the limit"),
        ("0.015625", "1e-6", "units of work in a task is over the limit"),
        ("0.015625", "1e-100", "coarser accuracy"),
        (
            "[[method]]",
            "[sweep]\nalpha = { from = 0.1, to = 0.9, count = 1e12 }\n[[method]]",
            "cases",
        ),
        ("# É", "#" + " " * 2**20, "over the limit of 1,048,576 bytes"),
        ("= 7", "= " + "[" * 5000, "nest"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named(folder, old, new, named):
    with pytest.raises(InputError, match=named) as caught:
        load(folder, changed(old, new))
    assert len(str(caught.value)) < 500


JUNK = st.sampled_from(
    ["0", "-1", "1e400", "9" * 400, "nan", "true", '""', '"x"', '"a:b"', "[]", "[[]]", "[1, 'a']",
     "{}", "{ a = 1 }", "[{}]", "1979-05-27", "1e-320", '"\\u0000"', "[[1, 2], [3]]"]
)  # fmt: skip


@settings(max_examples=400, deadline=None, derandomize=True)
@given(st.integers(1, 24), JUNK)
def test_any_value_anywhere_gives_a_study_or_an_input_error(folder, line, junk):
    lines = [*CLEAN.splitlines(), "[sweep]", "alpha = [0.9]", "params.weight = [1]", "above = 1"]
    lines = lines[: max(line + 1, 21)]
    lines[line] = f"{lines[line].partition('=')[0].strip('[]') or 'sweep'} = {junk}"
    try:
        study = load(folder, "\n".join(lines))
    except InputError as error:
        assert str(error)
    else:
        assert study.replicas >= 1


@pytest.mark.parametrize(
    ("code", "named"),
    [
        ("x = 1\ndef f(:\n", "bad.py, line 2: SyntaxError"),
        ("\n\nimport absent_module\n", "bad.py, line 3: ModuleNotFoundError"),
        ("import mlsa_dist\nmlsa_dist.NestedModel(1, 2, 1, 1)", "bad.py, line 2: .*scenario"),
        ("import sys\nsys.exit(3)", "bad.py, line 2: SystemExit"),
    ],
)
def test_a_model_file_that_fails_is_named_with_its_line(folder, code, named):
    (folder / "bad.py").write_text(code)
    with pytest.raises(ModelError, match=named):
        load(folder, changed("modèle.py", "bad.py"))


def test_two_folders_keep_their_own_modules_of_one_name(tmp_path):
    squares = []
    for factor in (2, 3):
        (folder := tmp_path / str(factor)).mkdir()
        (folder / "modèle.py").write_text(MODEL)
        (folder / "helpers.py").write_text(f"def square(x):\n    return {factor} * x\n")
        squares.append(
            load(folder, CLEAN)._cases[0].target.model.loss.__globals__["helpers"].square
        )
    assert [square(1) for square in squares] == [2, 3]
    assert not {"helpers", "modèle"} & sys.modules.keys()


def test_a_problem_needs_no_method_and_may_name_a_payoff(tmp_path):
    (tmp_path / "pay.py").write_text("def twice(x, p):\n    return 2 * x\n")
    (tmp_path / "p.toml").write_text(
        '[problem]\nmodel = "Quadratic_Option"\npayoff = "pay.py:twice"'
    )
    name, seed, (case,) = load_problem(tmp_path / "p.toml")
    assert (name, seed, case.target.kind, case.target.payoff(2, None)) == ("p", None, "var", 4)
    assert np.isnan(case.reference).all()


def test_a_name_cannot_move_the_default_store(folder):
    study = load(folder, changed('"été"', '"../../é/x"'))
    assert default_store(study).parts == ("results", "_._.._é_x.zarr")
