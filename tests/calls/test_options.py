"""What cannot be honoured is refused, with what is accepted."""

import numpy as np
import pytest

import gmmjax as gj
from tests.common import IV, ZERO, iv_data, linear_error, refused

SIMULATED = gj.Simulated(lambda x: x, lambda theta, key: theta)
DISTANCE = gj.MinimumDistance(lambda theta: theta)


@pytest.mark.parametrize(
    ("moments", "options", "phrase"),
    [
        (IV, {"method": "2step"}, "'two-step', 'one-step', 'iterated', 'cue'"),
        (IV, {"vcov": "robust"}, "'sandwich'"),
        (IV, {"missing": "omit"}, "'raise', 'drop'"),
        (IV, {"weight": "optimal"}, "'identity', '2sls'"),
        (IV, {"weight": np.ones(4)}, "np.diag"),
        (IV, {"weight": np.triu(np.ones((4, 4)))}, "not symmetric"),
        (IV, {"weight": np.array([[1, 2], [2, 1]])}, "negative eigenvalue"),
        (IV, {"cov": "hac"}, "gj.HAC()"),
        (IV, {"cov": gj.Robust}, "gj.Robust()"),
        (IV, {"solver": "bfgs"}, "optax.lbfgs()"),
        (IV, {"bounds": (0, 1, 2)}, "(lower, upper)"),
        (IV, {"obs_weights": np.ones(3)}, "key of the data"),
        (IV, {"method": "one-step", "vcov": "efficient"}, "sandwich"),
        (IV, {"method": "cue", "vcov": "windmeijer"}, "two-step"),
        (IV, {"cov": gj.HAC(), "vcov": "misspecified"}, "one-step"),
        (IV, {"cov": gj.Cluster(["a", "b"]), "vcov": "misspecified"}, "one-way"),
        (IV, {"method": "el", "cov": gj.HAC()}, "independent observations"),
        (IV, {"method": "et", "cov": gj.Cluster("a")}, "independent observations"),
        (linear_error, {"cov": gj.Homoskedastic()}, "gj.Instrumented"),
        (linear_error, {"weight": "2sls"}, "gj.Instrumented"),
        (SIMULATED, {"vcov": "misspecified"}, "sandwich"),
        (DISTANCE, {"cov": gj.HAC()}, "no observations"),
        ("y ~ x", {}, "must be a function"),
    ],
)
def test_when_the_model_is_built(moments, options, phrase):
    with refused(phrase, error=gj.InputError):
        gj.GMM(moments, **options)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"weight": np.eye(3)}, "shape (4, 4)"),
        ({"cov": gj.HAC(lags=120)}, "0 to 119"),
        ({"cov": gj.KnownOmega(np.ones(5))}, "5 rows"),
        ({"cov": gj.Cluster("gruop")}, "Did you mean 'group'"),
        ({"fixed": ["theta[2]"]}, "theta[1]"),
        ({"fixed": ["theta"]}, "Every parameter is fixed"),
        ({"bounds": ([1, 1], None)}, "outside the bounds"),
        ({"bounds": ([0, 0], [0, 1])}, "not below"),
    ],
)
def test_when_the_data_arrive(options, phrase):
    with refused(phrase, error=gj.InputError):
        gj.GMM(IV, **options).fit(iv_data(), ZERO)


@pytest.mark.parametrize(
    ("build", "phrase"),
    [
        (lambda: gj.HAC(kernel="qs"), "quadratic-spectral"),
        (lambda: gj.HAC(4, bandwidth=5), "not both"),
        (lambda: gj.HAC(-1), "at least 0"),
        (lambda: gj.HAC(kernel="truncated", bandwidth="newey-west"), "andrews"),
        (lambda: gj.GaussNewton(tol=2), "between 0 and 1"),
        (lambda: gj.Optax("adam"), "optax.adam"),
        (lambda: gj.Blocks(kind="fixed"), "circular"),
        (lambda: gj.Instrumented(linear_error, np.ones((5, 2))), "key of the data"),
        (lambda: gj.KnownOmega(np.ones((3, 3))), "positive definite"),
        (lambda: gj.KnownOmega(np.broadcast_to(1.0, (10**6, 10**6))), "40,000.0 GB"),
    ],
)
def test_in_the_parts(build, phrase):
    with refused(phrase, error=ValueError):
        build()


def test_a_model_is_immutable():
    with pytest.raises(AttributeError):
        gj.GMM(IV).method = "cue"
