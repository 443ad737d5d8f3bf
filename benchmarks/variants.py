"""In a new process, the seconds that a first fit takes, and each first call after it."""

import json
import time
from collections.abc import Callable
from dataclasses import replace

import jax

import gmmjax as gj
from benchmarks.workloads import START, euler_samples, pick, pricing_error

seconds: dict[str, float] = {}
programs: list[str] = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: programs.append(event))


def timed(name: str, call: Callable[[], object]) -> object:
    began = time.perf_counter()
    answer = call()
    seconds[name] = time.perf_counter() - began
    return answer


def unit_gamma(theta: dict[str, jax.Array]) -> jax.Array:
    return theta["gamma"] - 1


data, model = pick(euler_samples(1), 0), gj.GMM(gj.Instrumented(pricing_error, "z"))
fit = timed("first fit", lambda: model.fit(data, START))
timed("the same again", lambda: model.fit(data, START))
timed("HAC(lags=4)", lambda: replace(model, cov=gj.HAC(lags=4)).fit(data, START))
timed("HAC()", lambda: replace(model, cov=gj.HAC()).fit(data, START))
timed("iterated", lambda: replace(model, method="iterated").fit(data, START))
timed("CUE", lambda: replace(model, method="cue").fit(data, START))
timed("Wald test", lambda: fit.wald(unit_gamma))
timed("distance test", lambda: gj.distance_test(model, data, fit, unit_gamma))
timed("C test", lambda: gj.c_test(model, data, fit, 4))
timed("S test", lambda: gj.s_test(model, data, START))
timed("K test", lambda: gj.k_test(model, data, START))
programs.clear()
timed("50 windows", lambda: [model.fit(pick(data, slice(n)), START) for n in range(450, 500)])
print(json.dumps([seconds, sum("backend_compile" in event for event in programs)]))
