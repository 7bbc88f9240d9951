"""Run a kernel as plain Python, with the results that its machine code would give.

Python raises where IEEE arithmetic gives infinity or NaN, so a kernel's source is read again with
NumPy's division and powers, and with a `math` that does not raise. Two differences remain, and
kernels avoid them: NumPy adds up an array pairwise, and does not widen small integers.
"""

import ast
import functools
import inspect
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

Function = Callable[..., Any]

_MAY_RAISE = ("exp", "expm1", "log", "log2", "log10", "log1p", "sqrt", "pow")


def call(function: Function, *arguments: Any) -> Any:
    """What the compiled `function` would return. Integers wrap in silence."""
    with np.errstate(all="ignore"):
        return _plain(_interpreted(function)(*arguments))


def _plain(result: Any) -> Any:
    """Compiled code returns Python's numbers, not NumPy's."""
    if isinstance(result, np.generic):
        return result.item()
    if isinstance(result, tuple | list):
        make = getattr(type(result), "_make", type(result))
        return make(map(_plain, result))
    return result


@functools.cache
def _interpreted(function: Function) -> Function:
    """The function again, calling other kernels interpreted too."""
    tree = ast.parse(inspect.getsource(function))
    ast.increment_lineno(tree, function.__code__.co_firstlineno - 1)
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    space = {name: _view(value) for name, value in function.__globals__.items() if name in names}
    space["_ieee"] = _ieee
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            node.decorator_list = []
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
            node.right = _through_ieee(node.right)
        elif isinstance(node, ast.AugAssign) and isinstance(node.op, ast.Div):
            node.value = _through_ieee(node.value)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            node.left = _through_ieee(node.left)
    exec(compile(ast.fix_missing_locations(tree), inspect.getfile(function), "exec"), space)
    interpreted: Function = space[function.__name__]
    return interpreted


def _through_ieee(operand: ast.expr) -> ast.expr:
    return ast.Call(ast.Name("_ieee", ast.Load()), [operand], [])


def _ieee(value: Any) -> Any:
    if type(value) is float:
        return np.float64(value)
    return np.int64(value) if type(value) is int else value


def _view(value: Any) -> Any:
    """What a global is to interpreted code."""
    if isinstance(value, ModuleType):
        return value if value is np else _ModuleView(value)
    if hasattr(value, "py_func"):
        return _interpreted(value.py_func)
    if getattr(value, "__module__", None) == "math" and value.__name__ in _MAY_RAISE:
        return functools.partial(_never_raising, value.__name__)
    return value


class _ModuleView:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        vars(self)[name] = value = _view(getattr(self._module, name))
        return value


def _never_raising(name: str, *arguments: float) -> Any:
    # NumPy's own may differ from the C library's in the last bit, so it only fills the gaps.
    try:
        return getattr(math, name)(*arguments)
    except (OverflowError, ValueError):
        return getattr(np, name)(*map(float, arguments))
