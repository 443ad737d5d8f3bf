"""One small study, importable by worker processes."""

import jax
import jax.numpy as jnp

import gmmjax as gj

# In float32 these would be rounded, which a comparison to 1e-9 would show.
SPREADS = jnp.array([0.1, 0.7])
MODEL = gj.GMM(lambda theta, x: x - jnp.exp(theta))


def simulate(key):
    return 1.5 + SPREADS * jax.random.normal(key, (30, 2))


def run(reps=300, seed=0, model=MODEL, simulate=simulate, **options):
    return gj.monte_carlo(model, simulate, 0.0, reps=reps, seed=seed, **options)
