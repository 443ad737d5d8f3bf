"""Find in a traced function what makes its estimate or its errors silently wrong."""

from gmmjax.base.errors import InputError
from gmmjax.graphs.graph import Graph, Op
from gmmjax.moments.tracing import MomentPart

_RELABELLING = frozenset(["reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "copy"])
_SUMS = frozenset(["reduce_sum", "reduce_prod", "dot_general", "scatter-add"])
# A mean over a smaller group belongs to that group, as a market's shares do.
_LARGE_GROUP = 30
_LEAST_ROWS = 10
_COVARIANCE = "a covariance or a correlation"


def _shape(graph: Graph, var: int) -> tuple[int, ...]:
    return tuple(getattr(graph.types[var], "shape", ()))


def of_one_row(
    part: MomentPart, what: str, remedy: str = "Use gj.Aggregate", *, refuse: bool = False
) -> tuple[str, ...]:
    """A function of one row that treats a single number as if it were the sample.

    With `refuse`, a covariance is an error, since it is NaN.
    """
    graph = part.graph
    of_data = graph.descendants(part.columns.values())
    makers = {var: op for op in graph.ops for var in op.outputs}

    def origin(var: int) -> int:
        """The value behind a change of shape or type, or behind a division by a count."""
        op = makers.get(var)
        scaled = op is not None and op.name == "div" and op.inputs[1] in graph.literals
        return origin(op.inputs[0]) if op and (scaled or op.name in _RELABELLING) else var

    def summed(var: int) -> int | None:
        """The single number of the data whose sum or mean this is."""
        op = makers.get(origin(var))
        alone = op and op.name == "reduce_sum" and graph.size(op.inputs[0]) == 1
        return origin(op.inputs[0]) if op and alone and op.inputs[0] in of_data else None

    def mistake(op: Op) -> str | None:
        if op.name == "sort" and op.inputs[0] in of_data and graph.size(op.inputs[0]) == 1:
            return "a median or a quantile"
        if op.name == "sub" and summed(op.inputs[1]) == origin(op.inputs[0]):
            return "a variance, or a deviation from the mean,"
        if op.name == "div" and None not in map(summed, op.inputs):
            return "a ratio of sums"
        both = op.name == "sub" and op.inputs[0] in of_data and makers.get(origin(op.inputs[0]))
        if both and both.name == "concatenate" and _shape(graph, op.inputs[0])[-1:] == (1,):
            mean = makers.get(origin(op.inputs[1]))
            if mean and mean.name == "reduce_sum" and origin(mean.inputs[0]) == both.outputs[0]:
                return _COVARIANCE if graph.size(mean.outputs[0]) > 1 else None
        return None

    found = next(filter(None, map(mistake, graph.ops)), None)
    if found is None:
        return ()
    caution = (
        f"{what} sees one row at a time, and takes {found} of a single number. That is not the "
        f"sample's. {remedy} for statistics of the whole sample."
    )
    if refuse and found is _COVARIANCE:
        raise InputError(f"{caution} Or return the products of columns, whose means give them.")
    return (caution,)


def of_pooling(part: MomentPart, rows: int, clustered: bool) -> tuple[str, ...]:
    """A function of all rows that estimates something from them, as opposed to taking lags."""
    graph = part.graph
    of_data = graph.descendants(part.columns.values())

    def long_axes(var: int) -> int:
        return sum(length >= rows / 2 for length in _shape(graph, var))

    def pools(op: Op) -> bool:
        inputs = [var for var in op.inputs if var in of_data]
        if op.name == "sort" and inputs:
            return rows / 2 <= _shape(graph, inputs[0])[op.params["dimension"]] <= rows
        if op.name not in _SUMS or not inputs or long_axes(op.outputs[0]):
            return False
        if op.name != "scatter-add" and any(map(long_axes, inputs)):
            return True
        # Sums by group. If they lie within the clusters, S allows for them.
        largest, groups = max(map(graph.size, inputs)), graph.size(op.outputs[0])
        by_group = largest >= rows / 2 and groups < rows / 2 and largest >= _LARGE_GROUP * groups
        return by_group and not clustered

    if rows < _LEAST_ROWS or not any(map(pools, graph.ops)):
        return ()
    return (
        "The Vectorized function pools across rows, as a mean or a first stage does. The standard "
        "errors, the tests and the bootstrap treat what it estimates as known, and can be wrong by "
        "any factor. Use gj.Aggregate, or stack the stages: put their parameters in theta and "
        "return their moments too.",
    )
