"""Tables and plots."""

import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest

import gmmjax as gj
from tests.common import HAC_EULER, ROOT, US, close, refused, us_fit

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


def test_the_criterion_is_drawn_on_the_given_axes():
    fit, given = us_fit(), plt.subplots()[1]
    values = float(fit.params["gamma"]) + np.array([-0.1, 0, 0.1])
    assert gj.plot.criterion(HAC_EULER, US, fit, {"gamma": values}, ax=given) is given
    heights = given.lines[0].get_ydata()
    close(heights[1], fit.criterion)
    assert heights.argmin() == 1
    assert (given.get_xlabel(), given.get_ylabel()) == ("gamma", "criterion")


def test_every_plot_is_labelled_and_grey(awkward):
    draws, region = (
        gj.load(ROOT / f"tests/saved/v1-{kind}.npz") for kind in ("bootstrap", "confidence-set")
    )
    grid = {"beta": np.linspace(0.99, 1.01, 9), "gamma": np.linspace(0, 1, 9)}
    uniform = np.arange(0.005, 1, 0.01)
    for ax in (
        gj.plot.criterion(HAC_EULER, US, us_fit(), grid),
        gj.plot.moments(awkward),
        gj.plot.distribution(draws),
        gj.plot.distribution(draws, "gamma"),
        gj.plot.confidence_set(region, us_fit()),
        gj.plot.size({"J": uniform}),
        power := gj.plot.power({"J": {0: uniform, 1: uniform / 2}}),
    ):
        assert ax.get_xlabel() and ax.get_ylabel() and ax.get_legend()
        ax.figure.canvas.draw()
        assert np.ptp(np.asarray(ax.figure.canvas.buffer_rgba())[..., :3], axis=-1).max() == 0
    close(power.lines[1].get_ydata(), [0.05, 0.1])
    with refused("Did you mean 'gamma'"):
        gj.plot.distribution(draws, "gama")
    plt.close("all")
