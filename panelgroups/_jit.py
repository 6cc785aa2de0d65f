"""The one decorator for compiled kernels."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise; NaN and infinity keep their meaning.
_FAST = {"contract", "reassoc", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    compile_with = partial(numba.njit, nogil=True, error_model="numpy", fastmath=_FAST)
    try:
        return cast(Function, compile_with(cache=True)(function))
    except (RuntimeError, OSError):  # no folder for the cache can be written
        _CompileNotice.cached = False
        return cast(Function, compile_with()(function))


def inlined(function: Function) -> Function:
    """A helper that becomes part of each kernel that calls it."""
    return cast(Function, numba.njit(inline="always")(function))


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


def has_compiled_to_cache() -> bool:
    return _CompileNotice.shown and _CompileNotice.cached
