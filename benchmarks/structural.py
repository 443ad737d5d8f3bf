"""Coverage and J's size in structural models, by seeded simulation."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import gmmjax as gj
from benchmarks import households
from benchmarks.timing import main, target
from tests.structural_designs import DESIGNS, firms, stacked_production

REPS = 1000


def coverage() -> None:
    for name, (model, simulate, truth, start) in DESIGNS.items():
        began = time.perf_counter()
        study = gj.monte_carlo(model, simulate, start, reps=REPS, seed=0, progress=False)
        print(f"\n{name}: {REPS:,} samples in {time.perf_counter() - began:.0f} s")
        ok = study.converged
        covered = np.abs(study.params - truth) <= 1.959964 * study.std_errors
        target(f"{name}, share converged", ok.mean(), least=0.95)
        for place, share in enumerate(covered[ok].mean(axis=0)):
            target(f"{name}, coverage of θ[{place}]", share, 0.92, 0.97)
        target(f"{name}, J's size", np.mean(study.j_test.pvalue[ok] < 0.05), 0.02, 0.08)


def stages() -> None:
    """A first stage inside `Aggregate` gives the errors of stacked moments."""
    design, size = DESIGNS["production function"], 100
    inside = gj.monte_carlo(design.model, firms, design.start, reps=size, seed=0)
    start = np.append(design.start, [0, 0, 1, 0])
    stacked = gj.monte_carlo(gj.GMM(stacked_production), firms, start, reps=size, seed=0)
    print(f"\nAggregate's errors over those of stacked moments, the mean of {size} samples")
    for place, ratio in enumerate(np.mean(inside.std_errors / stacked.std_errors[:, :3], axis=0)):
        target(f"the ratio for θ[{place}]", ratio, 0.95, 1.05)


def with_medians(data: dict[str, jax.Array]) -> jax.Array:
    means = jax.vmap(households.statistics)(data).mean(axis=0)
    return jnp.append(jnp.median(data["wealth"][:, households.AGES], axis=0), means[-2:])


def life_cycle() -> None:
    def simulate(theta: jax.Array, key: jax.Array) -> dict[str, jax.Array]:
        return households.sample(theta, key, 400)

    moments = gj.Simulated(with_medians, simulate, simulations=2, aggregate=True)
    model, began = gj.GMM(moments, solver=gj.DerivativeFree()), time.perf_counter()
    study = gj.monte_carlo(
        model, lambda key: simulate(households.TRUTH, key), households.START, reps=20, seed=0
    )
    print(f"\nA life cycle with median wealth: 20 samples in {time.perf_counter() - began:.0f} s")
    target("life cycle, samples converged", study.converged.sum(), least=19)
    gaps = np.abs(study.params - households.TRUTH) / study.std_errors
    print(f"  {np.mean(gaps[study.converged] < 1.96):.2f} of their intervals hold the truth")


if __name__ == "__main__":
    main(coverage, stages, life_cycle)
