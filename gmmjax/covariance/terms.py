"""How many independent outer products an estimate of S is worth."""

from gmmjax.covariance.hac import HAC
from gmmjax.covariance.independent import Cluster, Robust
from gmmjax.covariance.protocol import Covariance

# ∫k(x)² dx for each kernel (Andrews 1991).
_SQUARED = {
    "bartlett": 2 / 3,
    "parzen": 151 / 280,
    "quadratic-spectral": 1.0,
    "tukey-hanning": 3 / 4,
    "truncated": 2.0,
}


def effective_terms(
    cov: Covariance, rows: int, bandwidth: float | None = None, clusters: int | None = None
) -> float | None:
    """At most this many, if the bandwidth or the clusters are not known yet.

    None for an S with structure, or whose own laws allow for its noise.
    """
    if isinstance(cov, HAC):
        return rows / max((bandwidth or cov._fixed_bandwidth or 0) * _SQUARED[cov.kernel], 1)
    return (clusters or rows) if isinstance(cov, Robust | Cluster) else None
