"""The one decorator for compiled kernels."""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial, update_wrapper
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import typeof_impl

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise; NaN and infinity keep their meaning.
_FAST = {"contract", "reassoc", "arcp", "nsz"}


class Kernel:
    """A function that numba compiles on first use. Python and other kernels can call it."""

    def __init__(self, function: FunctionType) -> None:
        self.py_func = function
        update_wrapper(self, function)

    @cached_property
    def dispatcher(self) -> Callable[..., Any]:
        # numba names its cache after the function, and watches only that function's own file.
        self.py_func.__qualname__ = f"{self.py_func.__name__}_{_fingerprint(self.py_func)}"
        compile_with = partial(numba.njit, nogil=True, error_model="numpy", fastmath=_FAST)
        try:
            return compile_with(cache=True)(self.py_func)
        except (RuntimeError, OSError):  # no folder for the cache can be written
            _CompileNotice.cached = False
            return compile_with()(self.py_func)

    def __call__(self, *args: Any) -> object:
        try:
            return self.dispatcher(*args)
        except SystemError as error:
            # A signal that arrives while numba wraps a tuple of arrays surfaces this way.
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None


@typeof_impl.register(Kernel)
def _type_of_kernel(value: Kernel, context: Any) -> Any:
    return typeof_impl(value.dispatcher, context)


def kernel(function: Function) -> Function:
    return cast(Function, Kernel(cast(FunctionType, function)))


def inlined(function: Function) -> Function:
    """A helper that becomes part of each kernel that calls it."""
    return cast(Function, numba.njit(inline="always")(function))


@cache
def _fingerprint(function: FunctionType) -> str:
    """A digest of all that is compiled into a kernel: its file, its helpers and its constants."""
    digest = hashlib.sha256(_source_of(inspect.getfile(function)))
    digest.update(repr(sorted(_FAST)).encode())
    for name in sorted(set(_names_in(function.__code__))):
        value = function.__globals__.get(name)
        helper = getattr(value, "py_func", None)
        if helper is not None and helper is not function:
            digest.update(_fingerprint(helper).encode())
        elif isinstance(value, (int, float, tuple)):
            digest.update(f"{name}={value!r}".encode())
    return digest.hexdigest()[:12]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _source_of(path: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError:  # inside an archive, where numba keeps no cache either
        return b""


class _CompileNotice(event.Listener):
    """Explains the pause, once, when a kernel is not in the cache yet."""

    shown = False
    cached = True

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.shown and module.startswith("panelgroups"):
            _CompileNotice.shown = True
            when = (
                "once for each method"
                if self.cached
                else "each time, unless NUMBA_CACHE_DIR is writable"
            )
            print(
                f"panelgroups: compiling kernels. This takes up to half a minute and "
                f"happens {when}.",
                file=sys.stderr,
            )

    def on_end(self, ended: Any) -> None:
        """The listener protocol requires this method."""


event.register("numba:compile", _CompileNotice())
