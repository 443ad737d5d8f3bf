"""The same fits by SciPy with analytic Jacobians, by statsmodels, and by hand-written C."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import least_squares

from benchmarks.workloads import Data

Function = Callable[[np.ndarray], np.ndarray]


def scipy_two_step(
    residual: Function, jacobian: Function, z: np.ndarray, start: Any, offset: Any = 0.0
) -> np.ndarray:
    """A 2SLS first step, a centred robust S, and the sandwich: estimates, errors and J."""
    n = len(z)

    def minimise(cov: np.ndarray, theta: np.ndarray) -> tuple[Any, np.ndarray]:
        white = solve_triangular(cholesky(cov, lower=True), np.eye(len(cov)), lower=True)
        found = least_squares(
            lambda t: white @ (residual(t) @ z / n - offset),
            theta,
            lambda t: white @ (z.T @ jacobian(t)) / n,
            method="lm",
            xtol=1e-10,
            ftol=1e-12,
        )
        return found, white

    def moment_cov(theta: np.ndarray) -> np.ndarray:
        return np.cov(z * residual(theta)[:, None], rowvar=False, bias=True)

    first, _ = minimise(z.T @ z / n, np.asarray(start, float))
    found, white = minimise(moment_cov(first.x), first.x)
    influence = np.linalg.pinv(found.jac) @ white
    vcov = influence @ moment_cov(found.x) @ influence.T / n
    return np.hstack([found.x, np.sqrt(np.diag(vcov)), 2 * n * found.cost])


def scipy_euler(data: Data, start: Any = (1.0, 1.0), offset: Any = 0.0) -> np.ndarray:
    log_growth, ret = np.log(data["growth"]), data["ret"]

    def jacobian(t: np.ndarray) -> np.ndarray:
        priced = np.exp(-t[1] * log_growth) * ret
        return np.column_stack([priced, -t[0] * priced * log_growth])

    return scipy_two_step(
        lambda t: t[0] * np.exp(-t[1] * log_growth) * ret - 1, jacobian, data["z"], start, offset
    )


def scipy_exponential(data: Data) -> np.ndarray:
    y, x = data["y"], data["x"]
    return scipy_two_step(
        lambda t: y * np.exp(-x @ t) - 1,
        lambda t: -(y * np.exp(-x @ t))[:, None] * x,
        data["z"],
        np.zeros(x.shape[1]),
    )


def scipy_log_linear(data: Data, power: int, start: Any) -> np.ndarray:
    """For the residual θ₀^power · y · exp(θ₁a + θ₂b) - 1."""
    y, a, b = data["y"], data["a"], data["b"]

    def level(t: np.ndarray) -> np.ndarray:
        return t[0] ** power * y * np.exp(t[1] * a + t[2] * b)

    def jacobian(t: np.ndarray) -> np.ndarray:
        value = level(t)
        return np.column_stack([power * value / t[0], value * a, value * b])

    return scipy_two_step(lambda t: level(t) - 1, jacobian, data["z"], start)


def statsmodels_euler(data: Data) -> np.ndarray:
    from statsmodels.sandbox.regression.gmm import NonlinearIVGMM

    z, exog = data["z"], np.column_stack([data["growth"], data["ret"]])
    model = NonlinearIVGMM(np.ones(len(z)), exog, z, lambda t, x: t[0] * x[:, 0] ** -t[1] * x[:, 1])
    fit = model.fit(np.ones(2), maxiter=2, inv_weights=z.T @ z / len(z), optim_args={"disp": 0})
    return np.hstack([fit.params, fit.bse, fit.jtest()[0]])


def c_euler(samples: Data) -> Callable[[], np.ndarray] | None:
    """Build limit.c for this processor; None if that takes a compiler that is not here."""
    with tempfile.TemporaryDirectory() as folder:
        built, source = f"{folder}/limit.so", Path(__file__).with_name("limit.c")
        flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
        # Linked without -ffast-math, which would switch the whole process to flush-to-zero.
        link = ["cc", "-shared", "-fopenmp", f"{built}.o", "-o", built, "-lmvec", "-lm"]
        try:
            subprocess.run(["cc", *flags, "-c", source, "-o", f"{built}.o"], check=True)
            subprocess.run(link, check=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        library = ctypes.CDLL(built)
    reps, n = samples["growth"].shape
    z = np.ascontiguousarray(samples["z"].transpose(0, 2, 1))
    arrays = samples["growth"], samples["ret"], z, np.empty((reps, 5))

    def run() -> np.ndarray:
        library.fit_all(reps, n, *(ctypes.c_void_p(a.ctypes.data) for a in arrays))
        return arrays[-1]

    return run
