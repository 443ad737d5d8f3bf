"""A script for a process that has two devices. It saves what each driver finds."""

import sys
from unittest import mock

import jax
import numpy as np

from gmmjax.runner.schedule import Scheduled, wide
from tests import study
from tests.common import numbers


def run(**options):
    """The study's numbers, and the devices that any thread worked on."""
    with mock.patch.object(jax, "default_device", wraps=jax.default_device) as scope:
        found = numbers(study.run(8192, **options))
    return found, {call.args[0] for call in scope.call_args_list}


if __name__ == "__main__":
    results, devices = [], jax.devices()
    for executor in (None, Scheduled(wide)):
        with jax.default_device(devices[1]):
            named, used = run(executor=executor)
        assert used == {devices[1]}
        spread, used = run(executor=executor)
        assert used == set(devices)
        results += [named, spread]
    np.save(sys.argv[1], results)
