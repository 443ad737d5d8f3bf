"""Moments for all rows at once."""

from collections.abc import Callable
from dataclasses import dataclass

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import (
    InputError,
    listing,
    require_function,
)
from gmmjax.base.support import Form, Support
from gmmjax.moments.cautions import of_pooling
from gmmjax.moments.protocol import EXACT_ROWS, MOMENT_FUNCTION, MomentForm, SampleDesign, calling
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature, trace


@dataclass(frozen=True, eq=False)
class Vectorized(MomentForm):
    """Moments for the whole sample at once: ``f(theta, data, *args)`` returns (n, l).

    ``f`` always sees all the data, in order, so it can take lags. It may return
    fewer rows than it got; its rows are the observations that resampling acts on. A vector (n,)
    is one moment, and a dict of vectors or matrices names the moments. A mean or a first stage
    inside ``f`` is treated as known, and gets a warning: use `Aggregate` for those.

    Examples
    --------
    >>> def autoregression(rho, y):
    ...     error = y[2:] - rho * y[1:-1]
    ...     return jnp.column_stack([error * y[1:-1], error * y[:-2]])
    >>> moments = gj.Vectorized(autoregression)
    """

    f: Callable[..., Tree]

    def __post_init__(self) -> None:
        require_function("The argument of Vectorized", self.f, "f(theta, data)")

    def trace(self, signature: Signature, design: SampleDesign) -> MomentSpec:
        moments = trace(calling(self.f), signature, MOMENT_FUNCTION, one_row=False)
        given = signature.schema.count_rows(moments.columns)
        shapes = [shape for _, shape in moments.pieces]
        rows = shapes[0][0] if shapes[0] else 0
        names = moments.names("g", skip_axes=1)
        # Sums, (l,) or (1, l), and the transpose (l, n), all have far fewer rows than the data.
        wide = any(len(shape) == 2 and shape[1] > rows and shape[1] > given / 2 for shape in shapes)
        summed = len(shapes) == 1 and len(shapes[0]) == 1 and rows < given / 2
        uneven = any(shape[:1] != (rows,) or len(shape) > 2 for shape in shapes)
        if uneven or rows < 2 or rows > given or summed or (wide and rows != given):
            raise InputError(
                "A Vectorized function must return shape (n, l), a row for each observation: here "
                f"({given}, l), or fewer rows. It returned {listing(shapes)}. Do not sum, average "
                "or transpose the moments; return a single moment as a column, (n, 1). For moments "
                "that are averaged already, use gj.Aggregate."
            )
        cautions = of_pooling(moments, given, design.clustered)
        return MomentSpec(
            {"moments": moments}, tuple(names), rows, per_row=False, cautions=cautions
        )

    @property
    def _support(self) -> Support:
        return Support("gj.Vectorized", Form, EXACT_ROWS)
