"""Settings for the tests, and the names that docstring examples may use."""

import os
from importlib.metadata import version

# Compiling is most of the tests' time.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.base import compilation
from tests import common

# These need a compiler of their own, which `make test-gpu` installs.
collect_ignore = ["tests/gpu"]

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("slow")


@pytest.fixture
def optimised(monkeypatch):
    """Compile chunks as users get them, for a simulation that is long enough to repay it."""
    monkeypatch.setitem(compilation.ONE_CORE, "xla_backend_optimization_level", 3)


@pytest.fixture(autouse=True)
def _example_names(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(gj=gj, np=np, jax=jax, jnp=jnp, euler=common.EULER)
        doctest_namespace.update(data=common.US, model=common.HAC_EULER, fit=common.us_fit())
