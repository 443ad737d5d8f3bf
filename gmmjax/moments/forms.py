"""The forms, under the path that earlier releases' pickles name."""

from gmmjax.moments.simulated import Simulated

__all__ = ["Simulated"]
