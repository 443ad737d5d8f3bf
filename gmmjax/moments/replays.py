"""The former name of a part that is replayed."""

from gmmjax.graphs.traced import BATCH_NUMBERS
from gmmjax.moments.tracing import MomentPart as Replay

__all__ = ["BATCH_NUMBERS", "Replay"]
