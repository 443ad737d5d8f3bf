"""A bounded, thread-safe store for traced and compiled code."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

T = TypeVar("T")


class Cache:
    """Values by key. When it is full, the one that was used longest ago leaves."""

    def __init__(self, capacity: int = 64) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[Hashable, object] = OrderedDict()
        self._building: dict[Hashable, threading.RLock] = {}
        self._lock = threading.Lock()

    def get(
        self, key: Hashable, build: Callable[[], T], keep: Callable[[T], bool] | None = None
    ) -> T:
        """The entry for `key`, built if absent, and stored unless `keep` declines it.

        Threads that want one key wait for each other. Different keys are built side by side.
        """
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return cast(T, self._entries[key])
            turn = self._building.setdefault(key, threading.RLock())
        with turn:
            with self._lock:
                if key in self._entries:
                    return cast(T, self._entries[key])
            try:
                value = build()
                if keep is None or keep(value):
                    self._store(key, value)
                return value
            finally:
                self._building.pop(key, None)

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()

    def is_building(self, key: Hashable) -> bool:
        return key in self._building

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries or key in self._building

    def _store(self, key: Hashable, value: object) -> None:
        with self._lock:
            self._entries[key] = value
            if len(self._entries) > self._capacity:
                self._entries.popitem(last=False)

    def __reduce__(self) -> tuple[type, tuple[int]]:
        # Compiled code does not travel: a copy starts empty.
        return Cache, (self._capacity,)
