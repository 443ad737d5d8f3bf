"""What the variants of a model cost in a new process, printed as JSON.

With `times`, the seconds of a first fit and of each first call after it. With `programs`, how many
programs each column of a paper's table compiles after a first fit and a first CUE.
"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

import gmmjax as gj
from benchmarks.workloads import START, euler_samples, pick, pricing_error

DATA = pick(euler_samples(1), 0)
MODEL = gj.GMM(gj.Instrumented(pricing_error, "z"))
EVENTS: list[str] = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: EVENTS.append(event))


def compiled() -> int:
    """The programs compiled since this was last asked."""
    count = sum("backend_compile" in event for event in EVENTS)
    EVENTS.clear()
    return count


def unit_gamma(theta: dict[str, jax.Array]) -> jax.Array:
    return theta["gamma"] - 1


def times() -> tuple[dict[str, float], int]:
    seconds: dict[str, float] = {}

    def timed(name: str, call: Callable[[], Any]) -> Any:
        began = time.perf_counter()
        answer = call()
        seconds[name] = time.perf_counter() - began
        return answer

    fit = timed("first fit", lambda: MODEL.fit(DATA, START))
    timed("the same again", lambda: MODEL.fit(DATA, START))
    timed("HAC(lags=4)", lambda: replace(MODEL, cov=gj.HAC(lags=4)).fit(DATA, START))
    timed("HAC()", lambda: replace(MODEL, cov=gj.HAC()).fit(DATA, START))
    timed("iterated", lambda: replace(MODEL, method="iterated").fit(DATA, START))
    timed("CUE", lambda: replace(MODEL, method="cue").fit(DATA, START))
    timed("Wald test", lambda: fit.wald(unit_gamma))
    timed("distance test", lambda: gj.distance_test(MODEL, DATA, fit, unit_gamma))
    timed("C test", lambda: gj.c_test(MODEL, DATA, fit, 4))
    timed("S test", lambda: gj.s_test(MODEL, DATA, START))
    timed("K test", lambda: gj.k_test(MODEL, DATA, START))
    compiled()
    timed("50 windows", lambda: [MODEL.fit(pick(DATA, slice(n)), START) for n in range(450, 500)])
    return seconds, compiled()


def programs() -> dict[str, int]:
    z = pick(euler_samples(1, lags=4), 0)["z"]
    data = DATA | {"few": z[:, :3], "many": z, "a": z[:, 1], "b": z[:, 2]}
    data["group"] = np.arange(len(z)) // 10
    columns: dict[str, dict[str, Any]] = {
        "3 instruments": {"moments": gj.Instrumented(pricing_error, "few")},
        "9 instruments": {"moments": gj.Instrumented(pricing_error, "many")},
        "named instruments": {"moments": gj.Instrumented(pricing_error, ["a", "b"], constant=True)},
        "Robust(center=False)": {"cov": gj.Robust(center=False)},
        "Homoskedastic()": {"cov": gj.Homoskedastic()},
        "Cluster": {"cov": gj.Cluster("group")},
        "HAC(lags=4)": {"cov": gj.HAC(lags=4)},
        "HAC()": {"cov": gj.HAC()},
        "EWC()": {"cov": gj.EWC()},
        "beta fixed": {"fixed": ["beta"]},
        "gamma fixed": {"fixed": ["gamma"]},
    }

    def count(**options: Any) -> int:
        for method in ("two-step", "cue"):
            replace(MODEL, method=method, **options).fit(data, {"beta": 0.97, "gamma": 1.9})
        return compiled()

    count()
    return {name: count(**options) for name, options in columns.items()}


if __name__ == "__main__":
    print(json.dumps({"times": times, "programs": programs}[sys.argv[1]]()))
