"""A new covariance and a new scheme, defined here alone, work in a fit, a bootstrap and a study."""

from dataclasses import dataclass

import jax
import numpy as np

import gmmjax as gj
from gmmjax.base.support import Cov, Support
from gmmjax.covariance.protocol import USUAL, Covariance
from gmmjax.inputs.sample import Draw
from gmmjax.resampling.counts import CountSampler, resampling_support
from gmmjax.resampling.protocol import Scheme
from gmmjax.sums.reductions import gram, group_count, group_inner, group_totals
from tests.common import close, refused

ROWS = 90
STRATA = np.arange(ROWS) % 3


@dataclass(frozen=True)
class Stratified(Covariance):
    """S for a sample with a fixed number of rows from each stratum: the spread within strata."""

    strata: str

    @property
    def columns(self):
        return (self.strata,)

    def long_run(self, at):
        moments, (codes,) = at.moments, at.moments.dependence.labels
        rows, counts = at.rows(moments.block, center=True), moments.block.counts
        groups = group_count(codes, rows)
        sums = group_inner(counts[..., None, :], rows, codes, groups)
        sizes = group_totals(counts, codes, groups)
        return moments.per_row(gram(rows, counts) - gram(sums, 1 / (sizes + (sizes == 0))))

    def default_scheme(self, schemes):
        return schemes["WithinStrata"](self.strata)

    def explain_too_few(self, nobs, moments):
        return "Each stratum needs two rows."

    def describe(self):
        return f"stratified by {self.strata}"

    @property
    def _support(self):
        return Support("Stratified", Cov, (*USUAL, Cov.ROW_DRAWS))


@dataclass(frozen=True)
class WithinStrata(Scheme):
    """Exponential weights that keep the size of each stratum."""

    strata: str
    _support = resampling_support("WithinStrata", Cov.ROW_DRAWS)

    def sampler(self, bound, in_study):
        leaf, rows = bound.table.schema.index(self.strata), bound.estimator.spec.rows
        return StrataSampler(rows, leaf=leaf, description="weights within strata")


@dataclass(frozen=True)
class StrataSampler(CountSampler):
    def draw(self, key, units):
        weights = jax.random.exponential(key, (self.rows,))
        sums, sizes = (jax.ops.segment_sum(w, units, self.rows) for w in (weights, 1.0 + 0 * units))
        return Draw(weights * sizes[units] / sums[units])


MODEL = gj.GMM(lambda mean, obs: obs["y"] - mean, cov=Stratified("stratum"))


def simulate(key):
    return {"y": 5.0 * STRATA + jax.random.normal(key, (ROWS,)), "stratum": STRATA}


def error_by_hand(y, counts=None):
    counts = np.ones(ROWS) if counts is None else counts
    means = np.bincount(STRATA, counts * y) / np.bincount(STRATA, counts)
    return np.sqrt(counts @ (y - means[STRATA]) ** 2) / ROWS


DATA = jax.device_get(simulate(jax.random.key(1)))


def test_in_a_fit():
    fit = MODEL.fit(DATA, 0.0)
    close(fit.std_errors, error_by_hand(DATA["y"]))
    close(jax.jit(MODEL.fit)(DATA, 0.0).std_errors, fit.std_errors)
    assert "stratified by stratum" in fit.summary()


def test_in_a_bootstrap(tmp_path):
    fit, settings = MODEL.fit(DATA, 0.0), {"seed": 0, "checkpoint": tmp_path / "draws"}
    gj.bootstrap(MODEL, DATA, fit, draws=20, **settings)
    draws = gj.bootstrap(MODEL, DATA, fit, draws=999, **settings)
    assert (draws.scheme, draws.resumed) == ("weights within strata", 20)
    counts = StrataSampler(ROWS).draw(jax.random.fold_in(jax.random.key(0), 7), STRATA).counts
    close(draws.params[7], counts @ DATA["y"] / ROWS)
    close(draws.std_errors[7], error_by_hand(DATA["y"], np.asarray(counts)))
    close(draws.params.std() / fit.std_errors, 1, 0.1)


def test_in_a_study():
    study = gj.monte_carlo(MODEL, simulate, 0.0, reps=400, seed=0, bootstrap_draws=1)
    last = simulate(jax.random.fold_in(jax.random.key(0), 399))
    close(study.std_errors[-1], error_by_hand(np.asarray(last["y"])))
    assert 0.91 < study.bootstrap_coverage(5.0) < 0.98


def test_what_they_do_not_offer_is_refused_and_their_advice_is_given():
    with refused('method="el" cannot be combined with Stratified'):
        gj.GMM(MODEL.moments, cov=MODEL.cov, method="el")
    clustered = gj.GMM(MODEL.moments, cov=gj.Cluster("stratum"))
    with refused("WithinStrata cannot be combined with gj.Cluster"):
        gj.bootstrap(clustered, DATA, None, draws=3, seed=0, scheme=WithinStrata("stratum"))
    with refused("Each stratum needs two rows."):
        MODEL.fit(DATA | {"y": 1.0 * np.arange(ROWS), "stratum": np.arange(ROWS)}, 0.0)
