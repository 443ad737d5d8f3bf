"""The exceptions, and the checks on options that every part phrases alike."""

import contextlib
import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable

from gmmjax.base.arrays import Tree


class GMMError(Exception):
    """The base of every error that gmmjax raises."""


class InputError(GMMError, ValueError):
    """Data, options or a function that cannot be used as given."""


class EstimationError(GMMError):
    """A fit that failed. ``.fit`` holds its status, first step and last iterate."""

    def __init__(self, message: str, fit: Tree = None) -> None:
        super().__init__(message)
        self.fit = fit


class NotIdentifiedError(InputError):
    """The moments that are left do not determine the parameters."""


class UnknownNameError(InputError):
    """A name that does not exist, such as a column's. `name` is the one that was asked for."""

    name: object = None


def warn(message: str) -> None:
    """Warn at the user's own line, however deep the call."""
    frame, level, package = sys._getframe(), 1, os.path.dirname(os.path.dirname(__file__))
    while frame.f_back and frame.f_code.co_filename.startswith(
        (package + os.sep, contextlib.__file__)
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Quote and join the items, cutting a long list short."""
    shown = [repr(item) for item in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def unknown_name(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    known = list(dict.fromkeys(known))
    by_text = {str(item).casefold(): item for item in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_text, n=1)
    hint = f" Did you mean {by_text[nearest[0]]!r}?" if nearest else ""
    error = UnknownNameError(f"There is no {what} {name!r}.{hint} Available: {listing(known)}.")
    error.name = name
    return error


def require_choice(option: str, value: object, accepted: Iterable[str]) -> None:
    accepted = list(accepted)
    if not isinstance(value, str) or value not in accepted:
        raise InputError(f"{option}={value!r} is not accepted. Use one of {listing(accepted)}.")


def require_count(option: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}; got {value!r}.")


def require_flag(option: str, value: object) -> None:
    if value not in (True, False):
        raise InputError(f"{option} must be True or False; got {value!r}.")


def require_function(option: str, value: object, form: str) -> None:
    if not callable(value):
        raise InputError(f"{option} must be a function {form}; got a {type(value).__name__}.")


def require_level(level: object) -> None:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
