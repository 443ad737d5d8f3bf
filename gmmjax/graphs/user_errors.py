"""Say in the user's terms why one of their functions could not be traced."""

from collections.abc import Callable, Iterable

import jax

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import InputError, unknown_name


def explained(error: Exception, what: str, kind: str, names: Iterable[object]) -> InputError | None:
    """For code that is not pure JAX, or that asks for a `kind` of name that is not in `names`."""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return InputError(
            f"{what} uses a Python `if`, `and`, `or`, `min` or `max` on data or parameters, which "
            "JAX cannot trace. Use jnp.where(condition, a, b), &, |, jnp.minimum or jnp.maximum. "
            "The traceback above shows the line."
        )
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return InputError(
            f"{what} hands a traced value to NumPy, math or Python itself. Use jax.numpy instead "
            "(jnp.exp for np.exp, jnp.array for np.array, jnp.where for a boolean index). The "
            "traceback above shows the line."
        )
    if isinstance(error, KeyError) and error.args and (names := list(names)):
        return unknown_name(kind, error.args[0], names)
    return None


def call_users(
    function: Callable[..., Tree],
    what: str,
    *arguments: Tree,
    kind: str = "key",
    names: Iterable[object] = (),
) -> Tree:
    """``function(*arguments)``. By default the known names are the keys of the arguments."""
    try:
        return function(*arguments)
    except (TypeError, IndexError, KeyError) as error:
        keys = (key for value in arguments if isinstance(value, dict) for key in value)
        if found := explained(error, what, kind, names or keys):
            raise found from error
        error.add_note(f"JAX traces {what}, so it must use jax.numpy and jax.random, not NumPy.")
        raise
