"""Compile kernels with Numba, and keep the machine code between runs.

Numba's own cache does not suit a service. It fails at import when no folder is writable, ignores
a cache in a read-only install, and keeps a kernel whose callee in another file has changed.

Compiling takes far longer than a small job does, so such a job may ask for `interpreting`.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
import os
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, compiler, config, serialize
from numba.core.dispatcher import OmittedArg

from . import interpreter

__all__ = ["interpreting", "kernel", "leaf", "quick", "stop_interpreting"]

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_LIBRARIES = ("math", "numpy")
_INTERPRETED_SECONDS = 5.0  # a job that outlasts this is not small after all

# Untyped on purpose: these are Numba's internals, and a failure in them only costs a compilation.
_numba: Any = numba
_config: Any = config
_CompileResult: Any = compiler.CompileResult
_dumps: Any = serialize.dumps

_seconds_left = 0.0  # for interpreting


def kernel(function: Function) -> Function:
    """Compile `function` at its first call: cached, without the GIL, in strict IEEE arithmetic.

    Division by zero gives infinity or NaN, as in NumPy. A change to the kernel, or to any kernel
    or constant that it reaches in whatever module, compiles it again.
    """
    return _compiled(function, nogil=True)


def quick(function: Function) -> Function:
    """A `kernel` that keeps the GIL: getting it back from a busy thread would outlast the call."""
    return _compiled(function)


def leaf(function: Function) -> Function:
    """A `quick` kernel that makes no array, returns none, and calls only other leaves.

    So it needs no reference counts, which are atomic and can take a third of the time.
    """
    return _compiled(function, _nrt=False)


def _compiled(function: Function, **options: bool) -> Function:
    if _config.DISABLE_JIT:
        return function
    dispatcher = _numba.njit(**_OPTIONS, **options)(function)
    function.__dict__["options"] = _OPTIONS | options  # for the digest
    dispatcher._cache = _KernelCache(function)
    # Numba asks this for something to call, but only while it has no machine code that fits.
    dispatcher._compile_for_args = _Fallback(function, dispatcher._compile_for_args)
    return cast(Function, dispatcher)


@contextlib.contextmanager
def interpreting(seconds: float = _INTERPRETED_SECONDS) -> Iterator[None]:
    """Run the kernels that are not in the cache as Python, until they have taken `seconds`.

    The results are the same, some hundred times slower. It holds for all threads. A call is never
    cut short, so call `stop_interpreting` before a large one.
    """
    global _seconds_left
    _seconds_left = seconds
    try:
        yield
    finally:
        stop_interpreting()


def stop_interpreting() -> None:
    """Compile from now on."""
    global _seconds_left
    _seconds_left = 0.0


class _NotCached(Exception):
    """Stops Numba before it compiles a kernel that is to be interpreted."""


class _Fallback:
    """Finds what to call for a kernel that has no machine code yet."""

    def __init__(self, function: Callable[..., Any], load_or_compile: Callable[..., Any]) -> None:
        self._function, self._load_or_compile = function, load_or_compile
        self._is_missing = False

    def __call__(self, *arguments: Any) -> Any:
        if not (self._is_missing and _seconds_left > 0):
            with contextlib.suppress(_NotCached):
                return self._load_or_compile(*arguments)
            self._is_missing = True
        return self._interpret

    def _interpret(self, *arguments: Any) -> Any:
        global _seconds_left
        given = [each.value if isinstance(each, OmittedArg) else each for each in arguments]
        start = time.thread_time()
        result = interpreter.call(self._function, *given)
        _seconds_left -= time.thread_time() - start
        return result


class _KernelCache(caching.NullCache):
    """One file per kernel, named by a digest of everything that its machine code depends on."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._function = function
        self._folders = _cache_folders(Path(inspect.getfile(function)))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for folder in self._folders:
            # A missing, unreadable or damaged file is a miss.
            with contextlib.suppress(Exception):
                stored = (folder / self._file_name(sig, target_context)).read_bytes()
                target_context.refresh()
                return _CompileResult._rebuild(target_context, *pickle.loads(stored))
        if _seconds_left > 0:
            raise _NotCached
        _announce()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # Addresses of this process are in the code.
            return
        for folder in self._folders:
            with contextlib.suppress(Exception):
                path = folder / self._file_name(sig, cres.target_context)
                _write_atomically(path, _dumps(cres._reduce()))
                return

    def _file_name(self, signature: Any, context: Any) -> str:
        processor = context.codegen().magic_tuple()
        tools = (sys.implementation.cache_tag, numba.__version__, _config.BOUNDSCHECK)
        key = repr((_digest(self._function), str(signature), processor, tools))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"


@functools.cache
def _announce() -> None:
    logging.getLogger(__name__).info(
        "Compiling the planner, which can take a minute. Later runs load it from a cache."
    )


def _cache_folders(source: Path) -> list[Path]:
    """Where to look, in order. Never the shared temporary folder: the files are executable code."""
    folders = [Path(_config.CACHE_DIR)] if _config.CACHE_DIR else []
    folders.append(source.parent / "__pycache__")
    with contextlib.suppress(RuntimeError):  # The user has no home.
        user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folders.append(Path(user_cache) / "stream-ranker")
    return folders


@functools.cache
def _digest(function: Callable[..., Any]) -> str:
    """Of the function's code and of every global that it names, since Numba compiles those in."""
    parts = [repr(function.__dict__["options"]), repr(function.__defaults__)]
    for code in _nested(function.__code__):
        constants = [each for each in code.co_consts if not isinstance(each, CodeType)]
        parts += [code.co_code.hex(), repr(code.co_names), repr(constants)]
        parts += _globals_in(function.__globals__, code.co_names, set())
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _globals_in(space: dict[str, Any], names: tuple[str, ...], seen: set[str]) -> Iterator[str]:
    """What these names mean in a namespace, and in the modules that they lead to."""
    for name in names:
        if name not in space:
            continue
        value = space[name]
        if isinstance(value, ModuleType):
            if value.__name__ not in seen and value.__name__ not in _LIBRARIES:
                yield from _globals_in(vars(value), names, seen | {value.__name__})
        elif hasattr(value, "py_func"):
            yield _digest(value.py_func)
        elif isinstance(value, type):
            yield repr((value, getattr(value, "_fields", None)))
        else:
            yield repr(value.tolist() if hasattr(value, "tolist") else value)


def _write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
