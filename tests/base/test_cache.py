"""The store of traced and compiled code: bounded, and safe among threads."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gmmjax.base.cache import Cache

PATIENCE = 30  # seconds, after which a wait counts as a deadlock


def never():
    raise AssertionError("This entry should not be built.")


def test_an_entry_is_built_once_even_if_it_is_none():
    cache = Cache()
    assert cache.get("key", lambda: None) is None
    assert cache.get("key", never) is None


def test_the_entry_that_was_used_longest_ago_leaves_first():
    cache = Cache(capacity=2)
    for key in "abac":
        cache.get(key, key.upper)
    assert [key in cache for key in "abc"] == [True, False, True]


def test_an_entry_that_is_declined_is_returned_but_not_kept():
    cache = Cache()
    assert cache.get("key", lambda: 1, keep=lambda value: value > 1) == 1
    assert cache.get("key", lambda: 2, keep=lambda value: value > 1) == 2
    assert cache.get("key", never) == 2


def test_a_build_that_fails_leaves_nothing_behind():
    cache = Cache()
    with pytest.raises(ValueError, match="invalid literal"):
        cache.get("key", lambda: int("one"))
    assert "key" not in cache
    assert cache.get("key", lambda: 1) == 1


def test_a_thread_waits_for_a_key_that_another_is_building():
    cache, begun, finish = Cache(), threading.Event(), threading.Event()

    def build():
        begun.set()
        assert finish.wait(PATIENCE)
        return object()

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(cache.get, "key", build)
        assert begun.wait(PATIENCE)
        second = pool.submit(cache.get, "key", never)
        try:
            with pytest.raises(TimeoutError):
                second.result(timeout=0.1)
        finally:
            finish.set()
        assert second.result(PATIENCE) is first.result(PATIENCE)


def test_different_keys_are_built_side_by_side():
    cache, both_building = Cache(), threading.Barrier(2, timeout=PATIENCE)
    with ThreadPoolExecutor(2) as pool:
        arrivals = pool.map(lambda key: cache.get(key, both_building.wait), "ab")
        assert sorted(arrivals) == [0, 1]


def test_a_build_may_use_the_cache():
    cache = Cache()
    assert cache.get("outer", lambda: cache.get("inner", lambda: 1) + 1) == 2


def test_a_pickled_copy_is_empty_and_has_the_same_capacity():
    cache = Cache(capacity=1)
    cache.get("lock", threading.Lock)
    copy = pickle.loads(pickle.dumps(cache))
    assert "lock" not in copy
    for key in "ab":
        copy.get(key, key.upper)
    assert [key in copy for key in "ab"] == [False, True]
