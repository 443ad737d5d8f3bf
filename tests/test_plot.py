"""The plots."""

import matplotlib.pyplot as plt
import numpy as np

import gmmjax as gj
from tests.common import HAC_EULER, ROOT, US, close, refused, us_fit


def test_the_criterion_is_drawn_on_the_given_axes():
    fit, given = us_fit(), plt.subplots()[1]
    values = float(fit.params["gamma"]) + np.array([-0.1, 0, 0.1])
    assert gj.plot.criterion(HAC_EULER, US, fit, {"gamma": values}, ax=given) is given
    heights = given.lines[0].get_ydata()
    close(heights[1], fit.criterion)
    assert heights.argmin() == 1
    assert (given.get_xlabel(), given.get_ylabel()) == ("gamma", "criterion")


def test_every_plot_is_labelled_and_grey():
    draws, region = (
        gj.load(ROOT / f"tests/saved/v1-{kind}.npz") for kind in ("bootstrap", "confidence-set")
    )
    grid = {"beta": np.linspace(0.99, 1.01, 9), "gamma": np.linspace(0, 1, 9)}
    uniform = np.arange(0.005, 1, 0.01)
    for ax in (
        gj.plot.criterion(HAC_EULER, US, us_fit(), grid),
        gj.plot.moments(us_fit()),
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
