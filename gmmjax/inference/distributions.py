"""Tail areas and quantiles: by SciPy for concrete values, which spares a compilation."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, array_module, is_traced
from gmmjax.base.jax_settings import full_precision

_NEWTON_STEPS = 64


def _special(*values: Array) -> ModuleType:
    if is_traced(values):
        return jax.scipy.special
    import scipy.special

    return scipy.special


@full_precision()
def chi2_tail(statistic: Array, df: int) -> Array:
    xp = array_module(statistic)
    if df == 0:
        return xp.asarray(statistic) * np.nan
    return _special(statistic).gammaincc(df / 2, xp.maximum(xp.asarray(statistic), 0) / 2)


@full_precision()
def f_tail(statistic: Array, df: int, denominator: Array) -> Array:
    xp = array_module(statistic, denominator)
    statistic, denominator = xp.asarray(statistic), xp.asarray(denominator)
    share = denominator / (denominator + df * statistic)
    return _special(share).betainc(denominator / 2, df / 2, share)


def hotelling(statistic: Array, df: int, terms: Array) -> tuple[Array, Array]:
    """A quadratic form in an S of this many terms, as an F statistic and its second df."""
    denominator = terms - df + 1
    return statistic * denominator / (terms * df), denominator


def two_sided_tail(t: Array, df: Array | None) -> Array:
    """P(|T| > |t|) for Student's T, or for a normal if df is None."""
    xp = array_module(t)
    t = xp.asarray(t)
    if df is None:
        return _special(t).erfc(xp.abs(t) / 2**0.5)
    return f_tail(t**2, 1, df.reshape(df.shape + (1,) * (t.ndim - df.ndim)))


@full_precision()
def critical_value(level: float, df: Array | None) -> Array | float:
    """The c with P(|T| ≤ c) = level."""
    special = _special()
    normal = float(special.ndtri((1 + level) / 2))
    if df is None:
        return normal
    if not is_traced(df):
        return special.stdtrit(np.asarray(df), (1 + level) / 2)
    df = jax.lax.stop_gradient(df)

    def newton(_: Array, c: jax.Array) -> jax.Array:
        # The tail is convex, so the steps rise to the root from the normal's value.
        density = jax.scipy.stats.t.pdf(c, df)
        return jnp.asarray(c + (f_tail(c**2, 1, df) - (1 - level)) / (2 * density))

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.full_like(df, normal))
