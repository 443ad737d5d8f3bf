"""Hard problems under the identity weight, for gmmjax and for SciPy's Levenberg-Marquardt.

One judge, which shares no code with either solver, rules on both. Name families to run only those.
"""

import sys
from collections import Counter
from collections.abc import Callable
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import gmmjax as gj
from benchmarks.families import FAMILIES, Family

CLOSE = 1e-3  # standard errors
SAMPLE = 10
EFFICIENT = ("Euler, weak instruments", "exponential mean", "false model")
COLUMNS = ("problems", "gmmjax", "SciPy", "gmmjax false", "SciPy false")


class Criterion:
    """ḡ and its derivatives by plain JAX."""

    def __init__(self, moments: Callable[..., Any]) -> None:
        def rows(theta: Any, data: Any, args: Any) -> Any:
            return jax.vmap(lambda obs: moments(theta, obs, *args))(data)

        def mean(*inputs: Any) -> Any:
            return jnp.mean(rows(*inputs), axis=0)

        self.mean, self.jacobian = jax.jit(mean), jax.jit(jax.jacfwd(mean))
        self.details = jax.jit(lambda *a: (rows(*a), jax.jacfwd(jax.jacfwd(mean))(*a)))

    def scipy(self, start: np.ndarray, *sample: Any) -> Any:
        """Its result, or None if it cannot start."""
        try:
            return least_squares(
                lambda x: np.asarray(self.mean(x, *sample)),
                start,
                lambda x: np.asarray(self.jacobian(x, *sample)),
                method="lm",
                x_scale="jac",
                max_nfev=1000,
                **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14),
            )
        except ValueError:
            return None

    def is_minimum(self, x: np.ndarray, *sample: Any) -> bool:
        """Whether D has full rank, the gradient vanishes, the Hessian is positive definite, and
        polishing does not move x."""
        rows, bends = map(np.asarray, self.details(x, *sample))
        mean, jacobian = np.asarray(self.mean(x, *sample)), np.asarray(self.jacobian(x, *sample))
        q, r = np.linalg.qr(jacobian)
        if not np.isfinite(r).all() or not np.diag(r).all():
            return False
        inverse = np.linalg.inv(r)
        errors = np.linalg.norm((rows - mean) @ q @ inverse.T, axis=0) / len(rows)
        hessian = np.eye(len(x)) + inverse.T @ np.tensordot(mean, bends, 1) @ inverse
        if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
            return False
        steps = [inverse @ q.T @ mean, inverse @ np.linalg.solve(hessian, q.T @ mean)]
        steps.append(self.scipy(x, *sample).x - x)
        return bool(np.all(np.abs(steps) < CLOSE * errors + 1e-14 * np.abs(x)))


def run_family(family: Family, count: int, *, fused: bool = False) -> Counter[str]:
    """How often each solver finds a minimum, and how often it claims one falsely."""
    model, criterion = gj.GMM(family.moments, method="one-step"), Criterion(family.moments)
    tally = Counter(problems=count)

    def solve(data: Any, args: Any, start: np.ndarray) -> gj.Fit:
        return model.fit(data, start, args=args, throw=False)

    solve = jax.jit(solve) if fused else solve
    for seed in range(count):
        data, args, start = family.draw(np.random.default_rng(seed))
        fit, sample = solve(data, args, start), jax.device_put((data, args))
        with np.errstate(all="ignore"):
            if fit.converged:
                sound = criterion.is_minimum(np.asarray(fit.params), *sample)
                tally["gmmjax" if sound else "gmmjax false"] += 1
            if (found := criterion.scipy(start, *sample)) is not None:
                sound = criterion.is_minimum(found.x, *sample)
                tally.update({"SciPy": sound, "SciPy false": found.success and not sound})
    return tally


def stepped_deficit(family: Family, count: int) -> int:
    """How many fewer of the first problems the stepped driver solves than the fused one."""
    stepped, fused = (run_family(family, count, fused=way) for way in (False, True))
    return fused["gmmjax"] - stepped["gmmjax"] + stepped["gmmjax false"]


def run_efficient(family: Family, method: str, count: int) -> Counter[str]:
    """Iterated GMM must return to its estimate, and CUE's criterion must be least there."""
    model, tally = gj.GMM(family.moments, method=method), Counter(problems=count)
    criterion = Criterion(family.moments)
    for seed in range(count):
        data, args, start = family.draw(np.random.default_rng(seed))
        fit = model.fit(data, start, args=args, throw=False)
        if not fit.converged:
            continue
        x = np.asarray(fit.params)

        def whitened(y: np.ndarray, x: np.ndarray = x, sample: Any = (data, args)) -> np.ndarray:
            rows = np.asarray(criterion.details(y if method == "cue" else x, *sample)[0])
            factor = np.linalg.cholesky(np.cov(rows.T, bias=True))
            return np.linalg.solve(factor, criterion.mean(y, *sample))

        polished = least_squares(whitened, x, "3-point", x_scale="jac", xtol=1e-14, ftol=1e-14).x
        sound = (np.abs(polished - x) < CLOSE * np.asarray(fit.std_errors)).all()
        tally["gmmjax" if sound else "gmmjax false"] += 1
    return tally


def main() -> None:
    def show(name: str, cells: Any) -> None:
        print(f"{name:26}" + "".join(f"{cells[column]:>14}" for column in COLUMNS), flush=True)

    show("minima found", {column: column for column in COLUMNS})
    total: Counter[str] = Counter()
    for name in sys.argv[1:] or FAMILIES:
        tally = run_family(FAMILIES[name], FAMILIES[name].count, fused=True)
        show(name, tally)
        total.update(tally)
    show("all", total)
    false, names = total["gmmjax false"], sys.argv[1:] or list(FAMILIES)
    for name, method in product([name for name in EFFICIENT if name in names], ("iterated", "cue")):
        tally = run_efficient(FAMILIES[name], method, 100)
        print(f"{name}, {method}: {tally['gmmjax']} of 100, and {tally['gmmjax false']} false")
        false += tally["gmmjax false"]
    deficit = sum(max(stepped_deficit(FAMILIES[name], SAMPLE), 0) for name in names)
    print(f"Of the first {SAMPLE} in each family, the stepped driver solves {deficit} fewer")
    sys.exit(false > 0 or deficit > 0 or total["gmmjax"] < total["SciPy"])


if __name__ == "__main__":
    main()
