"""Summaries and comparisons, as text, HTML and LaTeX."""

import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest

import gmmjax as gj
from tests.common import us_fit

NAMES = ["risk_aversion", "<b>", "50%", "a&b #1 {x} $y^2$ ~ \\ γ", "*"]


@pytest.fixture(scope="module")
def awkward():
    model = gj.GMM(lambda theta, x: {name: x[i] - theta[name] for i, name in enumerate(NAMES)})
    return model.fit(np.random.default_rng(0).normal(size=(30, 5)), dict.fromkeys(NAMES, 0.0))


@pytest.fixture
def tables(awkward):
    return [awkward.summary(), gj.compare({"<i>": awkward, "Euler_1": us_fit()})]


def test_names_stay_text_in_html(tables):
    for table in tables:
        assert set(NAMES) <= {
            cell.text for cell in ElementTree.fromstring(table.to_html()).iter("th")
        }


def test_names_stay_text_in_latex(tables):
    for table in tables:
        for escaped in (r"risk\_aversion", r"\textless{}b\textgreater{}", r"50\%", r"$\gamma$"):
            assert escaped in table.to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles(tables, tmp_path):
    body = "\n\n".join(table.to_latex() for table in tables)
    document = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document)
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True, input=b"")
    assert (tmp_path / "paper.pdf").exists()


def test_compare_lines_parameters_up(tables):
    lines = [line.split() for line in tables[1].splitlines()]
    place = lines.index(["gamma", "0.613"])
    assert lines[place + 1] == ["(0.265)"]
    assert ["J", "n/a", "9.241"] in lines
