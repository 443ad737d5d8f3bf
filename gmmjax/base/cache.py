"""A bounded, thread-safe store for compiled code that lives and dies with its owner."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Cache:
    def __init__(self, capacity: int = 64) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.RLock()

    def get(
        self, key: Hashable, build: Callable[[], T], keep: Callable[[T], bool] | None = None
    ) -> T:
        """The entry for `key`, built if absent, and stored unless `keep` declines it."""
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                stored: T = self._entries[key]
                return stored
            value = build()
            if keep is None or keep(value):
                self._entries[key] = value
                if len(self._entries) > self._capacity:
                    self._entries.popitem(last=False)
            return value

    def __reduce__(self) -> tuple[type, tuple[int]]:
        # Compiled code does not travel: a copy starts empty.
        return Cache, (self._capacity,)


class ByIdentity:
    """Makes any object, such as a user's function, a cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def _parts(self) -> tuple[int, int]:
        # A bound method is a new object at each access.
        owner = getattr(self.value, "__self__", None)
        return id(owner), id(getattr(self.value, "__func__", self.value))

    def __hash__(self) -> int:
        return hash(self._parts())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self._parts() == other._parts()
