"""A differentiable engine for the generalized method of moments on JAX."""

from gmmjax.base.importing import without_collection

with without_collection():
    from gmmjax import datasets, plot
    from gmmjax.base.errors import EstimationError, GMMError, InputError
    from gmmjax.base.released import keep_old_paths
    from gmmjax.base.status import Status
    from gmmjax.base.version import __version__ as __version__
    from gmmjax.covariance.cosine import EWC
    from gmmjax.covariance.hac import HAC
    from gmmjax.covariance.independent import Cluster, Robust
    from gmmjax.covariance.structured import Homoskedastic, KnownOmega
    from gmmjax.inputs.lags import add_lags
    from gmmjax.model.gmm import GMM
    from gmmjax.moments.aggregate import Aggregate
    from gmmjax.moments.distance import MinimumDistance
    from gmmjax.moments.instrumented import Instrumented
    from gmmjax.moments.simulated import Simulated
    from gmmjax.moments.vectorized import Vectorized
    from gmmjax.postestimation.identification import identification
    from gmmjax.postestimation.influence import influence
    from gmmjax.postestimation.restriction_tests import c_test, distance_test, lm_test
    from gmmjax.postestimation.stability import stability_test
    from gmmjax.postestimation.tilting import tilting
    from gmmjax.postestimation.weak_tests import clr_test, k_test, s_test
    from gmmjax.replication.loading import load
    from gmmjax.resampling.blocks import Blocks
    from gmmjax.resampling.bootstrap import bootstrap
    from gmmjax.resampling.parametric import Parametric
    from gmmjax.resampling.units import Clusters, Multiplier, Rows
    from gmmjax.results.comparison import compare
    from gmmjax.results.fit import Fit
    from gmmjax.results.hypothesis import Test
    from gmmjax.solvers.derivative_free import DerivativeFree
    from gmmjax.solvers.first_order import Optax
    from gmmjax.solvers.gauss_newton import GaussNewton
    from gmmjax.studies.confidence_set import confidence_set
    from gmmjax.studies.monte_carlo import monte_carlo
    from gmmjax.studies.multistart import multistart
    from gmmjax.studies.stacks import fit_many

    # isort: split
    # Last, because they are built from the names above.
    from gmmjax import models

keep_old_paths()


__all__ = [
    "EWC",
    "GMM",
    "HAC",
    "Aggregate",
    "Blocks",
    "Cluster",
    "Clusters",
    "DerivativeFree",
    "EstimationError",
    "Fit",
    "GMMError",
    "GaussNewton",
    "Homoskedastic",
    "InputError",
    "Instrumented",
    "KnownOmega",
    "MinimumDistance",
    "Multiplier",
    "Optax",
    "Parametric",
    "Robust",
    "Rows",
    "Simulated",
    "Status",
    "Test",
    "Vectorized",
    "add_lags",
    "bootstrap",
    "c_test",
    "clr_test",
    "compare",
    "confidence_set",
    "datasets",
    "distance_test",
    "fit_many",
    "identification",
    "influence",
    "k_test",
    "lm_test",
    "load",
    "models",
    "monte_carlo",
    "multistart",
    "plot",
    "s_test",
    "stability_test",
    "tilting",
]
