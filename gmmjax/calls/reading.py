"""Trace a model's moments once for each shape of input, and keep to one meaning of them."""

from dataclasses import replace
from typing import NamedTuple

from gmmjax.base.arrays import is_traced
from gmmjax.base.errors import GMMError, warn
from gmmjax.base.support import Cov, Form
from gmmjax.calls.options import Model
from gmmjax.covariance.custom import covariance_of
from gmmjax.graphs.written import outline
from gmmjax.moments.protocol import SampleDesign
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature

_CHANGED = (
    "The moments have changed since this model was first used: something that they close over has "
    "another value, or they draw with NumPy. From here on the model uses them as they are now, so "
    "its earlier fits belong to other moments. Pass what changes in args=(...), or build a new "
    "gj.GMM after each change."
)


def spec_for(model: Model, signature: Signature) -> MomentSpec:
    # A model that closes over a traced value is good for that trace only.
    return model._cache.get(("moments", signature), lambda: _traced(model, signature), _is_concrete)


class _Use(NamedTuple):
    """The shapes of a model's first use, and its functions as they were traced for them."""

    signature: Signature
    spec: MomentSpec


def consistent_spec(model: Model, signature: Signature) -> MomentSpec:
    """The spec for a call. One that is new to the model must agree with the model's first."""
    first = _first_use(model, signature)
    if signature == first.signature:
        return first.spec
    model._cache.get(("checked", signature), lambda: notice_changes(model, signature))
    return spec_for(model, signature)


def notice_changes(model: Model, signature: Signature) -> None:
    """Before the moments are read again for this signature: start afresh if they have changed."""
    if _has_changed(model, *_first_use(model, signature)):
        warn(_CHANGED)
        model._cache.clear()
        _first_use(model, signature)


def _first_use(model: Model, signature: Signature) -> _Use:
    return model._cache.get(
        ("first use", signature.dtype),
        lambda: _Use(signature, spec_for(model, signature)),
        lambda use: _is_concrete(use.spec),
    )


def _has_changed(model: Model, signature: Signature, then: MomentSpec) -> bool:
    try:
        now = _traced(model, signature)
    except GMMError:
        return True
    outlines = (
        [outline(part.graph, part.constants) for part in spec.parts.values()]
        for spec in (then, now)
    )
    return _is_concrete(now) and next(outlines) != next(outlines)


def _is_concrete(spec: MomentSpec) -> bool:
    return not is_traced([part.constants for part in spec.parts.values()])


def _traced(model: Model, signature: Signature) -> MomentSpec:
    form = model._form
    design = SampleDesign(
        independent=Cov.INDEPENDENT in covariance_of(model.cov)._support.offers,
        weighted=model.obs_weights is not None,
        clustered=covariance_of(model.cov).clustered,
    )
    spec = form.trace(signature, design)
    return replace(
        spec,
        # Resampled moments have their incomplete rows deleted before they get here.
        drop_missing=model.missing == "drop" and not form._is_resampled,
        coded_labels=signature.coded_labels,
        row_leaves=tuple(spec.leaves) if Form.OBSERVATIONS in form._support.offers else (),
    )
