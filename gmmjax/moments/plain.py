"""A plain function of one observation, as a form."""

from collections.abc import Callable
from dataclasses import dataclass

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import InputError
from gmmjax.base.support import Form, Support
from gmmjax.moments.cautions import of_one_row
from gmmjax.moments.protocol import EXACT_ROWS, MOMENT_FUNCTION, MomentForm, SampleDesign, calling
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature, trace

Moments = Callable[..., Tree] | MomentForm


@dataclass(frozen=True, eq=False)
class Plain(MomentForm):
    """``f(theta, obs, *args)`` returns the l moments of one observation."""

    f: Callable[..., Tree]

    def trace(self, signature: Signature, design: SampleDesign) -> MomentSpec:
        moments = trace(calling(self.f), signature, MOMENT_FUNCTION, one_row=True)
        return MomentSpec(
            {"moments": moments},
            names=tuple(moments.names("g")),
            rows=signature.schema.count_rows(moments.columns),
            per_row=True,
            cautions=of_one_row(moments, MOMENT_FUNCTION),
        )

    @property
    def _support(self) -> Support:
        return Support("a plain moment function", Form, EXACT_ROWS)


def form_of(moments: Moments) -> MomentForm:
    if isinstance(moments, MomentForm):
        return moments
    if not callable(moments):
        raise InputError(
            "moments must be a function moments(theta, obs), or gj.Instrumented, gj.Vectorized, "
            f"gj.Aggregate, gj.Simulated or gj.MinimumDistance; got a {type(moments).__name__}."
        )
    return Plain(moments)
