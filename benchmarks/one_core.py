"""gmmjax and its peers on the same single core."""

from benchmarks.pinning import pin_to_one_core

pin_to_one_core()

from functools import partial

import gmmjax as gj
from benchmarks import peers, speed, workloads
from benchmarks.timing import as_rows, in_turns, require_agreement

samples, model = workloads.euler_samples(8192), gj.GMM(speed.EULER)
data = workloads.pick(samples, 0)
fit = model.fit(data, workloads.START)
contenders = {
    "gmmjax, fit_many": speed.many(model, samples),
    "gmmjax, 9,999 draws": (partial(gj.bootstrap, model, data, fit, draws=9999, seed=0), 9999),
    "SciPy": speed.loop(peers.scipy_euler, samples, 200),
    "statsmodels": speed.loop(peers.statsmodels_euler, samples, 50),
}
many, _, scipy, statsmodels = in_turns("Core for core: Euler samples, n = 500", contenders).values()
require_agreement("SciPy", as_rows(many.answer), scipy.answer)
require_agreement("statsmodels", as_rows(many.answer), statsmodels.answer, 0.1)
for name, peer in {"SciPy": scipy, "statsmodels": statsmodels}.items():
    print(f"  times faster than {name}: {peer.each / many.each:.3g}")
