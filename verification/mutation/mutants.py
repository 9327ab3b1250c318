"""Every copy of a function with one small mechanical change to its syntax tree."""

import ast
import inspect
from collections.abc import Callable, Iterator
from copy import deepcopy

OPERATORS = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult, ast.Pow: ast.Mult}
COMPARISONS = {
    ast.Gt: (ast.GtE, ast.Lt),
    ast.GtE: (ast.Gt, ast.LtE),
    ast.Lt: (ast.LtE, ast.Gt),
    ast.LtE: (ast.Lt, ast.GtE),
}
NAMES = {
    "maximum": "minimum",
    "minimum": "maximum",
    "max": "min",
    "min": "max",
    "sum": "mean",
    "fmin": "minimum",
}
OPTIONAL = {"sort", "sqrt", "cumsum", "cholesky", "inv", "maximum", "minimum", "fmin", "min"}
"""Functions whose call is replaced by its first argument."""

FORGOTTEN = {"rho": 1.0, "power": 1.0, "tau": 0.0, "center": 0.0, "mask": 1e300}


def _numbers(value: float) -> list[float]:
    """Off by one or by a factor; a zero becomes a small threshold, and a count or tolerance a lax one."""
    if value == 0:
        return [1, 1e-12, 1e-6]
    if value < 1e-6:
        return [value * 1e4, value * 1e8]
    return [value + 1, value - 1] if value < 10 else [value // 2, value // 4, value // 10]


def replacements(node: ast.AST) -> Iterator[ast.AST]:
    """What one node may become."""
    match node:
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            yield ast.BinOp(left, OPERATORS[type(op)](), right)
            yield left
        case ast.UnaryOp(ast.USub(), operand):
            yield operand
        case ast.Compare(left, [op], others):
            yield from (ast.Compare(left, [other()], others) for other in COMPARISONS.get(type(op), ()))
        case ast.Constant(value) if type(value) in (int, float):
            yield from map(ast.Constant, _numbers(value))
        case ast.Call(ast.Attribute(value, "conj")) | ast.Attribute(value, "T" | "real"):
            yield value
        case ast.Call(ast.Attribute(_, name) | ast.Name(name), [first, *_]) if name in OPTIONAL:
            yield first
        case ast.Attribute(value, name) if name in NAMES:
            yield ast.Attribute(value, NAMES[name], ast.Load())
        case ast.Attribute(_, name) if name in FORGOTTEN:
            yield ast.Constant(FORGOTTEN[name])


class _Swap(ast.NodeTransformer):
    def __init__(self, old: ast.AST, new: ast.AST) -> None:
        self.old, self.new = old, new

    def visit(self, node: ast.AST) -> ast.AST:
        return self.new if node is self.old else self.generic_visit(node)


def changed(code: str) -> Iterator[tuple[str, str]]:
    """Each distinct mutant of some code, after a description of its change."""
    tree = ast.parse(code)
    seen = {ast.unparse(tree)}
    for place, node in enumerate(ast.walk(tree)):
        for new in replacements(node):
            copy = deepcopy(tree)
            source = ast.unparse(_Swap(list(ast.walk(copy))[place], new).visit(copy))
            if source not in seen:
                seen.add(source)
                yield f"{node.lineno}:{node.col_offset} {ast.unparse(node)} -> {ast.unparse(new)}", source


def mutants(function: Callable) -> Iterator[tuple[str, Callable]]:
    """Each distinct mutant of a function, after a description of its change."""
    for change, source in changed(inspect.getsource(function)):
        scope = dict(function.__globals__)
        exec(source, scope)
        yield change, scope[function.__name__]
