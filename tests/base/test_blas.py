"""BLAS keeps to one thread during a call, and is left as it was found."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import gmmjax as gj
from gmmjax.base.blas import one_blas_thread, scipy_linalg


def threads():
    return {found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"}


@pytest.fixture
def three_threads():
    scipy_linalg()
    with threadpool_limits(3, "blas"):
        if threads() != {3}:
            pytest.skip("this BLAS has no threads to limit")
        yield


def test_a_fit_limits_the_threads_and_restores_them_even_if_it_fails(three_threads):
    seen = []

    def moments(theta, x):
        seen.append(threads())
        return x - theta**2

    with pytest.raises(gj.EstimationError):
        gj.GMM(moments).fit(-np.arange(9.0), 0.0)
    assert seen[0] == {1}
    assert threads() == {3}


def test_calls_that_overlap_restore_the_threads_when_the_last_one_ends(three_threads):
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == {1}
    second.__exit__(None, None, None)
    assert threads() == {3}
