"""The three ways in which the algebra runs: one fit, many side by side, and traced."""

import jax
import numpy as np
import pytest


@pytest.fixture(params=["numpy", "lanes", "traced"])
def run(request):
    """Map a function over the first axis of its arguments, as `vmap` does."""

    def run(function, *stacks):
        if request.param == "traced":
            return jax.device_get(jax.jit(jax.vmap(function))(*stacks))
        if request.param == "lanes":
            found = function(*(np.moveaxis(stack, 0, -1).copy() for stack in stacks))
            return jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), found)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, *stacks))

    return run
