"""ONNX for the operators of torch that its exporter lacks, or translates into something slow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import onnx
import torch
from onnx.helper import np_dtype_to_tensor_dtype

OPSET = 17

# Gauss-Jordan elimination, for matrices that are positive definite and so need no pivoting. Each round uses
# up the first column, and moves the first row to the end.
SOLVE = onnx.parser.parse_function(f"""
    <domain: "timeloom", opset_import: ["": {OPSET}]>
    Solve (matrices, sides) => (solutions) {{
        last = Constant<value_ints = [-1]>()
        rows = Shape<start = -1>(sides)
        rounds = Squeeze(rows)
        columns = Unsqueeze(sides, last)
        whole = Concat<axis = -1>(matrices, columns)
        always = Constant<value = bool {{1}}>()
        solved = Loop(rounds, always, whole) <
            body = eliminate (int64 index, bool is_on, system) => (bool stays_on, smaller) {{
                one = Constant<value_ints = [1]>()
                zero = Constant<value_ints = [0]>()
                end = Constant<value_ints = [1000000]>()
                across = Constant<value_ints = [-1]>()
                down = Constant<value_ints = [-2]>()
                column = Slice(system, zero, one, across)
                others = Slice(system, one, end, across)
                pivot = Slice(column, zero, one, down)
                factors = Slice(column, one, end, down)
                top = Slice(others, zero, one, down)
                below = Slice(others, one, end, down)
                row = Div(top, pivot)
                removed = MatMul(factors, row)
                rest = Sub(below, removed)
                smaller = Concat<axis = -2>(rest, row)
                stays_on = Identity(is_on)
            }}
        >
        solutions = Squeeze(solved, last)
    }}
""")

Graph: TypeAlias = Any
Value: TypeAlias = Any
_TRANSLATIONS: dict[str, Callable[..., Value]] = {}


@contextmanager
def translating() -> Iterator[None]:
    for name, translate in _TRANSLATIONS.items():
        torch.onnx.register_custom_op_symbolic(f"aten::{name}", translate, OPSET)
    try:
        yield
    finally:
        for name in _TRANSLATIONS:
            torch.onnx.unregister_custom_op_symbolic(f"aten::{name}", OPSET)


def _translates(*names: str) -> Callable[[Callable[..., Value]], Callable[..., Value]]:
    def register(translate: Callable[..., Value]) -> Callable[..., Value]:
        _TRANSLATIONS.update(dict.fromkeys(names, translate))
        return translate

    return register


def _traced(g: Graph) -> Any:
    """The type and the shape that the result had when it was traced."""
    return g.original_node.outputsAt(0).type()


def _of_traced_rank(g: Graph, result: Value) -> Value:
    """The exporter loses the rank after a reshape to computed sizes, and later operators need it."""
    return result.setType(_traced(g).with_sizes([None] * _traced(g).dim()))


def _constant(g: Graph, value: Any, like: Value | None = None) -> Value:
    return g.op("Constant", value_t=torch.tensor(value, dtype=like.type().dtype() if like else None))


def _known(value: Value) -> Any:
    return value.node().t("value").tolist()


@_translates("mT")
def _transpose_last(g: Graph, matrices: Value) -> Value:
    *leading, rows, columns = range(_traced(g).dim())
    return g.op("Transpose", matrices, perm_i=[*leading, columns, rows])


@_translates("movedim")
def _move_axis(g: Graph, values: Value, source: Value, target: Value) -> Value:
    axes = list(range(rank := _traced(g).dim()))
    axes.insert(_known(target) % rank, axes.pop(_known(source)))
    return g.op("Transpose", values, perm_i=axes)


@_translates("unflatten")
def _unflatten(g: Graph, values: Value, axis: Value, sizes: Value) -> Value:
    rank = values.type().dim()
    place = _known(axis) % rank
    kept = [_constant(g, [0] * place)] if place else []  # A zero copies the input's size.
    after = [g.op("Shape", values, start_i=place + 1)] if place + 1 < rank else []
    return _of_traced_rank(g, g.op("Reshape", values, g.op("Concat", *kept, sizes, *after, axis_i=0)))


@_translates("rms_norm")
def _rms_norm(g: Graph, values: Value, shape: Value, gain: Value, epsilon: Value) -> Value:
    power = g.op("ReduceMean", g.op("Mul", values, values), axes_i=[-1])
    size = g.op("Sqrt", g.op("Add", power, _constant(g, _known(epsilon), values)))
    normalized = g.op("Div", values, size)
    return normalized if gain.node().mustBeNone() else g.op("Mul", normalized, gain)


@_translates("linalg_solve_ex")
def _solve(g: Graph, matrices: Value, sides: Value, left: Value, check: Value) -> tuple[Value, Value]:
    return _of_traced_rank(g, g.op("timeloom::Solve", matrices, sides)), _constant(g, 0)


@_translates("asinh")
def _asinh(g: Graph, values: Value) -> Value:
    """By its definition, which is four times as fast as the operator."""
    root = g.op("Sqrt", g.op("Add", g.op("Mul", values, values), _constant(g, 1, values)))
    return g.op("Mul", g.op("Sign", values), g.op("Log", g.op("Add", g.op("Abs", values), root)))


@_translates("exp2")
def _exp2(g: Graph, exponents: Value) -> Value:
    return g.op("Pow", _constant(g, 2, exponents), exponents)


@_translates("__xor__")
def _xor(g: Graph, one: Value, other: Value) -> Value:
    return g.op("Xor", one, other)


def _promoted(g: Graph, value: Value) -> Value:
    """In the type of the result. The exporter's own guess at torch's promotion is sometimes wrong."""
    dtype = _traced(g).dtype()
    if value.type().dtype() == dtype:
        return value
    return g.op("Cast", value, to_i=np_dtype_to_tensor_dtype(torch.empty(0, dtype=dtype).numpy().dtype))


@_translates("mul")
def _multiply(g: Graph, one: Value, other: Value) -> Value:
    return g.op("And" if _traced(g).dtype() == torch.bool else "Mul", _promoted(g, one), _promoted(g, other))


@_translates("where")
def _where(g: Graph, condition: Value, one: Value, other: Value) -> Value:
    return g.op("Where", condition, _promoted(g, one), _promoted(g, other))


@_translates("sum", "any")
def _sum(g: Graph, values: Value, axes: Value, keeps_axes: Value, dtype: Value | None = None) -> Value:
    """Flags are counted in float32, which is exact here and ten times as fast as int64."""
    if values.type().dtype() == torch.bool:
        values = g.op("Cast", values, to_i=onnx.TensorProto.FLOAT).setType(
            values.type().with_dtype(torch.float32)
        )
    axes = _constant(g, torch.tensor(_known(axes)).flatten().tolist())
    total = g.op("ReduceSum", values, axes, keepdims_i=int(_known(keeps_axes)))
    return _promoted(g, total.setType(values.type().with_sizes([None] * _traced(g).dim())))


@_translates("softmax")
def _softmax(g: Graph, logits: Value, axis: Value, dtype: Value) -> Value:
    """The runtime's own would transpose twice, for any axis but the last."""
    rank = _traced(g).dim()
    if (place := _known(axis) % rank) == rank - 1:
        return g.op("Softmax", logits, axis_i=-1)
    powers = g.op("Exp", g.op("Sub", logits, g.op("ReduceMax", logits, axes_i=[place])))
    return g.op("Div", powers, g.op("ReduceSum", powers, _constant(g, [place])))


@_translates("cumsum")
def _cumsum(g: Graph, values: Value, axis: Value, dtype: Value) -> Value:
    return g.op("CumSum", _promoted(g, values), axis)


@_translates("add", "sub", "rsub")
def _add(g: Graph, one: Value, other: Value, factor: Value) -> Value:
    kind = g.original_node.kind().removeprefix("aten::")
    one, other = (_promoted(g, each) for each in ((other, one) if kind == "rsub" else (one, other)))
    if _known(factor) != 1:
        other = g.op("Mul", other, _promoted(g, factor))
    return g.op("Add" if kind == "add" else "Sub", one, other)


@_translates("log", "exp", "sqrt", "cos", "sin", "reciprocal")
def _of_floats(g: Graph, values: Value) -> Value:
    return g.op(g.original_node.kind().removeprefix("aten::").title(), _promoted(g, values))


@_translates("rsqrt")
def _rsqrt(g: Graph, values: Value) -> Value:
    return g.op("Reciprocal", g.op("Sqrt", _promoted(g, values)))
