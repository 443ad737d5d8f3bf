"""What the rest of the package asks of a form of moments."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

from gmmjax.base.arrays import Tree
from gmmjax.base.support import Form, Support
from gmmjax.inputs.sample import Columns
from gmmjax.inputs.table import Table
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature, unjitted

# What a form offers if it gives an exact contribution for each row.
EXACT_ROWS = (Form.OBSERVATIONS, Form.ROW_TERMS, Form.EXACT)
MOMENT_FUNCTION = "The moment function"


class SampleDesign(NamedTuple):
    """What the model's other options say about the rows of the data."""

    independent: bool  # whether S takes them to be
    weighted: bool
    clustered: bool


class MomentForm:
    """A way to state moments. A form defines `trace` and `_support`."""

    # Whether the moments are random given the data, with new shocks in each replication.
    _draws_shocks: ClassVar[bool] = False

    def trace(self, signature: Signature, design: SampleDesign) -> MomentSpec:
        """The user's functions as graphs, for data, parameters and args of these shapes."""
        raise NotImplementedError

    @property
    def _support(self) -> Support:
        raise NotImplementedError

    @property
    def _is_resampled(self) -> bool:
        """Whether it has rows but no contributions, so that a resample must be written out."""
        offers = self._support.offers
        return Form.OBSERVATIONS in offers and Form.ROW_TERMS not in offers

    def _columns(self, table: Table, spec: MomentSpec, used: Sequence[int]) -> Columns:
        """The columns that `spec` reads. `used` lists them with those of weights and labels."""
        table.require_aligned(used)
        return {leaf: table.numbers(leaf) for leaf in spec.leaves}


def calling(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The user's ``function(theta, data, *args)``, with the arguments that `trace` passes."""
    return lambda theta, data, args, key: unjitted(function)(theta, data, *args)
