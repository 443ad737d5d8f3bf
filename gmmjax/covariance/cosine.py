"""The equal-weighted cosine S, whose tests have t and F laws."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, array_module, without_gradient
from gmmjax.base.drivers import each
from gmmjax.base.errors import InputError, require_count
from gmmjax.base.support import Cov, Form, Need, Support
from gmmjax.covariance.protocol import (
    BREAKS_DEPENDENCE,
    Covariance,
    MomentsAt,
    S,
    Schemes,
    of_matrix,
)
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature
from gmmjax.sums.reductions import gram, inner

# Cosines are made this many at a time.
_BATCH_NUMBERS = 1 << 20


def _rule(rows: Array | int) -> Array:
    # The margin keeps 0.4·1000^(2/3) at 40, whatever the rounding.
    return 0.4 * rows ** (2 / 3) * (1 + 1e-6) // 1


@dataclass(frozen=True)
class EWC(Covariance):
    """S = Σⱼ ΛⱼΛⱼ' / B, where Λⱼ = √(2/n)·Σₜ cos(πj(t - ½)/n)·gₜ for j = 1, ..., B.

    For time series. Intervals and the Wald, J and S tests then use t and F laws that allow for the
    noise in S, and so hold their size in samples where those under `HAC` reject too often.

    Parameters
    ----------
    terms
        B, which must be at least the number of moments. By default ⌊0.4·n^(2/3)⌋ (Lazarus, Lewis,
        Stock and Watson 2018). Fewer terms allow more persistence, and cost power.

    Examples
    --------
    >>> gj.GMM(euler, cov=gj.EWC()).fit(data, {"beta": 1.0, "gamma": 1.0}).j_test
    J: F(1, 13) = ...
    """

    terms: int | None = None

    def __post_init__(self) -> None:
        if self.terms is not None:
            require_count("terms", self.terms)

    def estimate(self, g: ArrayLike) -> Array:
        """S, of shape (l, l), for the (n, l) matrix of moments ``g``, in time order."""
        if np.ndim(g) == 2:
            self._require_size(np.shape(g)[0], 1)
        return of_matrix(self, g)

    def law_terms(self, nobs: Array | int) -> Array | float:
        return _rule(nobs) if self.terms is None else float(self.terms)

    def prepared(self, spec: MomentSpec, signature: Signature, weighted: bool) -> Covariance:
        self._require_size(spec.rows, len(spec.names))
        return self

    @property
    def reads_one_series(self) -> bool:
        return True

    def _require_size(self, rows: int, moments: int) -> None:
        terms = int(self.law_terms(rows))
        if terms >= rows:
            raise InputError(f"EWC has {terms} terms, and {rows} observations allow {rows - 1}.")
        if terms < moments:
            source = "" if self.terms else f", by its rule for {rows} observations"
            raise InputError(
                f"EWC has too few terms: {terms}{source}, for {moments} moments. It takes at least "
                f"as many terms as moments. Use fewer moments, or gj.EWC(terms={moments}) or more."
            )

    def bandwidth_at(self, at: MomentsAt) -> Array | float:
        # B stands in for a bandwidth.
        return self.law_terms(without_gradient(at.moments.nobs))

    def long_run(self, at: MomentsAt) -> Array:
        rows, present = at.series(center=True)
        if (draw := at.moments.dependence.draw) is not None and not draw.resampled:
            rows = rows * at.moments.block.counts[..., None, :]
        xp, length = array_module(rows), present.shape[-1]
        # Time runs from the first row that counts to the last. Rows left out between are gaps.
        first, unused = (p.argmax(axis=-1)[..., None] for p in (present, present[..., ::-1]))
        angles = np.pi * (np.arange(length) - first + 0.5) / (length - unused - first)
        terms, most = self.bandwidth_at(at) + 0 * at.moments.nobs, int(self.law_terms(length)) or 1
        batches = math.ceil(most * length / _BATCH_NUMBERS)

        def of_terms(j: Array) -> Array:
            cosines = xp.cos(j[:, None] * angles[..., None, :]).astype(rows.dtype)
            return gram(inner(rows, cosines) * (j <= terms[..., None, None]))

        numbers = 1 + xp.arange(batches * -(-most // batches)).reshape(batches, -1)
        return 2 * at.moments.per_row(each(of_terms, numbers).sum(axis=0)) / terms[..., None, None]

    def default_scheme(self, schemes: Schemes[S]) -> S:
        return schemes["Blocks"]()

    def caution_for_draws(self, lists_rows: bool, keeps_neighbours: bool) -> str | None:
        return None if keeps_neighbours else BREAKS_DEPENDENCE

    def explain_too_few(self, nobs: int, moments: int) -> str | None:
        if self.law_terms(nobs) >= moments:
            return None
        return (
            f"EWC has too few terms for {moments} moments in the {nobs} rows that count. Use fewer "
            f"moments, or gj.EWC(terms={moments}) or more."
        )

    def describe(self) -> str:
        terms = "0.4 n^(2/3)" if self.terms is None else self.terms
        return f"equal-weighted cosine, {terms} terms"

    @property
    def _support(self) -> Support:
        why = "its laws are known only where S is all that of the rows' own moments. Use gj.HAC()."
        offers = (Cov.COUNTS, Cov.DROPPING, Cov.ORDERED, Cov.ROW_DRAWS, Cov.BLOCK_DRAWS)
        return Support("gj.EWC", Cov, offers, (Need(Form.EXACT, why),))
