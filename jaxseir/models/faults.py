"""Say what went wrong in a user's function, and where."""

import ast
import linecache
import traceback
from collections.abc import Callable

import jax


def describe_fault(error: Exception) -> str:
    """Say what a function did that raised this error, in words that follow its name."""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return "uses a Python `if` on a traced value. Use jnp.where(condition, a, b)."
    if isinstance(error, jax.errors.ConcretizationTypeError | jax.errors.TracerArrayConversionError):
        return "passes a traced value to NumPy, math or float(). Use jax.numpy."
    return f"raises {type(error).__name__}: {str(error.args[0] if error.args else '').partition(chr(10))[0]}"


def explain_fault(name: str, flows: Callable[..., object], error: Exception) -> str:
    """Name the line and the flows of a model's function that raised an error."""
    fault = describe_fault(error)
    file = getattr(getattr(flows, "__code__", None), "co_filename", None)
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    if not frames:
        return f"Model {name!r} {fault} Its function must take (y, p)."
    names = _flows_fed_by("".join(linecache.getlines(frames[0].filename)), frames[0].lineno or 0)
    subject = f"flow {', '.join(map(repr, names))}" if names else "its function"
    return f"Model {name!r}: {subject} ({file}, line {frames[-1].lineno}: {frames[-1].line}) {fault}"


def _flows_fed_by(source: str, line: int) -> list[str]:
    """Name the flows that are written on `line` or use what it assigns. An error there came before they existed."""

    def holds(node: ast.expr | ast.stmt) -> bool:
        return node.lineno <= line <= (node.end_lineno or node.lineno)

    def names(node: ast.AST, use: type) -> set[str]:
        return {item.id for item in ast.walk(node) if isinstance(item, ast.Name) and isinstance(item.ctx, use)}

    nodes = list(ast.walk(ast.parse(source)))
    entries = [
        (str(key.value), value)
        for node in nodes
        if isinstance(node, ast.Dict)
        for key, value in zip(node.keys, node.values, strict=True)
        if isinstance(key, ast.Constant)
    ]
    if direct := [name for name, value in entries if holds(value)]:
        return direct
    fed: set[str] = set()
    for node in sorted((node for node in nodes if isinstance(node, ast.Assign | ast.If)), key=lambda n: n.lineno):
        if holds(node) or names(node, ast.Load) & fed:
            fed |= names(node, ast.Store)
    return [name for name, value in entries if names(value, ast.Load) & fed]
