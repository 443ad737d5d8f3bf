"""Name the moments, the rows and the operation behind a value or a slope that is not finite."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, on_host
from gmmjax.base.jax_settings import full_precision
from gmmjax.calls.binding import BoundModel
from gmmjax.diagnosis.words import moment_subject, point, row_name, which_rows
from gmmjax.graphs.analysis import primitive_names
from gmmjax.graphs.blame import Arrays, Culprit, blame, every_slope, every_value
from gmmjax.graphs.graph import Graph, Values
from gmmjax.graphs.holding import hold
from gmmjax.report.tables import number
from gmmjax.sums.rows import usable_rows

# A function whose intermediate values take more numbers than this is not looked into.
_MOST_NUMBERS = 1 << 25
_NAMES = {
    "log": "a logarithm",
    "log1p": "log1p",
    "sqrt": "a square root",
    "clipped sqrt": "a square root",
    "rsqrt": "an inverse square root",
    "pow": "a power",
    "clipped pow": "a power",
    "integer_pow": "a power",
    "div": "a division",
    "exp": "an exponential",
    "mul": "a product",
    "cholesky": "a Cholesky factor",
    "triangular_solve": "a linear solve",
    "custom_linear_solve": "a linear solve",
    "scan": "a loop",
    "while": "a loop",
    "cond": "a branch",
    "custom_jvp_call": "a function with its own derivative rule",
    "custom_vjp_call": "a function with its own derivative rule",
}
_PARTIAL = ("log", "sqrt", "pow", "div", "exp", "cholesky")
_POWERS = ("pow", "clipped pow")
_GUARD = "jnp.where(ok, f(jnp.where(ok, u, 1)), other)"


class _Inspection:
    """One of the user's functions, as it was written, with every value that it computes."""

    def __init__(self, bound: BoundModel, name: str, derivative: bool) -> None:
        estimator, spec = bound.estimator, bound.estimator.spec
        self.part, self.per_row, self.derivative = spec.parts[name], spec.per_row, derivative
        self.graph = replace(self.part.graph, ops=self.part.graph.as_written)
        self.known = self.part.shared_inputs(bound.sample, name)
        if len(estimator.free) < estimator.size:
            self.graph, twin = hold(self.graph, self.part.theta, estimator.free)
            self.known[twin] = bound.theta
        usable = usable_rows(spec, bound.sample, bound.theta)
        self.columns, self.present = self.part.data_inputs(usable.columns), usable.weights > 0
        # Unequal shares, so that the parameters' effects cannot cancel.
        shares = np.cos(np.arange(len(estimator.free)) * 2.4).astype(bound.theta.dtype)
        self.direction = estimator.widen(shares)
        self._compiled = jax.jit(self._computed)

    def _computed(self, theta: Array, known: Values, columns: Values) -> tuple[Values, Values]:
        """The values, and what is judged: themselves, or their slopes."""
        known = {**known, **columns, self.part.theta: theta}
        if self.derivative:
            return every_slope(self.graph, known, self.part.theta, self.direction)
        return (values := every_value(self.graph, known)), values

    def rows(self, theta: Array, variables: list[int]) -> np.ndarray:
        """Where any of these variables is not finite."""

        def flags(theta: Array, known: Values, columns: Values) -> Array:
            judged = self._computed(theta, known, columns)[1]
            bad = [~jnp.isfinite(judged[var]) for var in variables if var in judged]
            rows = () if self.per_row else (len(self.present),)
            return jnp.hstack([flag.reshape(*rows, -1) for flag in bad]).any(axis=-1)

        over_rows = jax.vmap(flags, (None, None, 0), axis_size=len(self.present))
        found = jax.jit(over_rows if self.per_row else flags)(theta, self.known, self.columns)
        return np.asarray(found & self.present)

    def at(self, theta: Array, row: int) -> tuple[Arrays, Arrays]:
        columns = {var: c[row] if self.per_row else c for var, c in self.columns.items()}
        return on_host(self._compiled(theta, self.known, columns))

    @property
    def is_small(self) -> bool:
        return sum(map(self.graph.size, self.graph.live)) <= _MOST_NUMBERS


@full_precision()
def explain_not_finite(
    bound: BoundModel, mean: Array, jacobian: Array | None = None, place: str = "the start"
) -> str:
    """Why ḡ at the model's θ, or else the D that is given, cannot be squared."""
    about, derivative = bound.estimator.conventions, jacobian is not None
    judged = np.asarray(mean[:, None] if jacobian is None else jacobian)
    where = f"{place} ({point(about.names, bound.theta)})"
    if np.isfinite(judged).all():
        which = moment_subject(about.moment_names, (np.abs(judged) > _root_of_most(judged)).any(1))
        return (
            f"{which}{', or its derivative,' * derivative} is too large to square at {where}. "
            "Choose values at which the moments are of moderate size, or rescale the data."
        )
    which = moment_subject(about.moment_names, ~np.isfinite(judged).all(axis=1))
    seen = f"is finite at {where}, but its derivative is not"
    seen = seen if derivative else f"is not finite at {where}"
    return f"{which} {seen}{_cause(bound, derivative) or '.'}"


def _root_of_most(array: np.ndarray) -> float:
    return float(np.finfo(array.dtype).max) ** 0.5


def _cause(bound: BoundModel, derivative: bool) -> str | None:
    """The rest of the sentence: the rows, the operation and the remedy."""
    parts = ["moments", *["instruments"] * ("instruments" in bound.estimator.spec.parts)]
    for name in parts[:1] if derivative else parts:
        inspection = _Inspection(bound, name, derivative)
        graph = inspection.graph
        try:
            sources, rows = graph.outputs, inspection.rows(bound.theta, graph.outputs)
        except TypeError:  # The function has no forward derivative.
            return None
        # Reverse mode differentiates a branch that is discarded too.
        if discarded := derivative and inspection.per_row and not rows.any():
            sources = sorted(graph.live)
            rows = inspection.rows(bound.theta, sources)
        if not rows.any():
            continue
        said = f", {which_rows(bound, rows)}." if bound.estimator.spec.row_leaves else "."
        if not inspection.is_small:
            return said
        row = int(rows.argmax())
        if (culprit := blame(graph, *inspection.at(bound.theta, row), sources)) is None:
            return said
        if culprit.op is None:
            return f"{said} The function reads NaN or inf from args or its closure. Replace them."
        remedy = _remedy(inspection, bound.theta, culprit, row)
        if discarded:
            remedy = (
                f"It is discarded, but still differentiated. Write that operation f as {_GUARD}."
            )
        return f"{said} The cause is {_operation(culprit, derivative)}. {remedy}"
    return None


@full_precision()
def undefined_operation(bound: BoundModel, theta: Array) -> str | None:
    """What makes the moments not finite at this θ, and in which row."""
    inspection = _Inspection(bound, "moments", derivative=False)
    rows = inspection.rows(theta, inspection.graph.outputs)
    if not rows.any() or not inspection.is_small:
        return None
    row = int(rows.argmax())
    culprit = blame(inspection.graph, *inspection.at(theta, row), inspection.graph.outputs)
    if culprit is None or culprit.op is None:
        return None
    return _operation(culprit, False) + f" in {row_name(bound, row)}" * (not rows.all())


def _operation(culprit: Culprit, derivative: bool) -> str:
    op, arguments = culprit.op, culprit.arguments
    assert op is not None
    name = _NAMES.get(op.name, op.name)
    entry = f" (entry {', '.join(map(str, culprit.entry))})" * bool(culprit.entry)
    if not arguments:
        inside = primitive_names(Graph([op])) if name in ("a loop", "a branch") else set()
        held = [_NAMES[partial] for partial in _PARTIAL if partial in inside]
        return name + f" that holds {' and '.join(held)}" * bool(held)
    first, shown = arguments[0], [number(value, 4) for value in arguments]
    if op.name == "div" and arguments[1] == 0:
        return f"a division by zero{entry}"
    if op.name in _POWERS:
        base = "the negative number " * (first < 0) + (shown[0] if first else "zero")
        slope = ", whose derivative in the exponent holds the logarithm of that base"
        return f"{base} raised to the power {shown[1]}{entry}{slope * (derivative and first < 0)}"
    if first == 0:
        return f"{name} of zero{entry}{', where it has no finite slope' * derivative}"
    if first < 0 and op.name in ("log", "sqrt", "rsqrt"):
        return f"{name} of the negative number {shown[0]}{entry}"
    return f"{name} of {' and '.join(shown)}{entry}"


def _remedy(inspection: _Inspection, theta: Array, culprit: Culprit, row: int) -> str:
    """It depends on whether another θ would change the argument that is at fault."""
    op, arguments = culprit.op, culprit.arguments
    assert op is not None
    moving = inspection.graph.descendants([inspection.part.theta])
    at_fault = list(op.inputs)
    if op.name == "div" and arguments[1] == 0:
        at_fault = at_fault[1:]
    elif op.name in _POWERS and (arguments[0] < 0 or (inspection.derivative and not arguments[0])):
        at_fault = at_fault[:1]
    if moving.isdisjoint(at_fault):
        gross = ", such as gross rates for net ones" * (op.name in (*_POWERS, "log"))
        return (
            "No parameter moves that number, so no other start helps. Give data for which the "
            f"function is defined{gross}, or leave those rows out."
        )
    if arguments[:1] == (0,) and op.name != "div":
        nearby = theta + 1e-3 * (1 + np.abs(theta)) * inspection.direction
        moved = inspection.at(nearby.astype(theta.dtype), row)[0][op.inputs[0]]
        if not (moved[culprit.entry] if moved.ndim else moved):
            return (
                "Its argument u stays zero as the parameters move, as after maximum or clip, or "
                f"times a zero in the data. Write that operation f as {_GUARD}, with "
                "ok = u > 0."
            )
    return "It depends on the parameters: choose other values for them."
