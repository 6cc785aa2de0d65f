"""The decorators for compiled kernels, and the choice between compiling one and interpreting it.

Compiling takes up to seconds for each kernel, which is far more than a small panel needs of it. So
a kernel that is not in the cache runs as plain Python while its arguments are small, until that has
cost a fair part of what compiling would.
"""

import hashlib
import inspect
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial, update_wrapper
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise; NaN and infinity keep their meaning. Fill an array and sum in
# separate loops: one that does both may skip its vector form, and so round differently, when its
# arrays happen to lie close in memory. Updating an array in place while summing is safe.
_FAST = {"contract", "reassoc", "arcp", "nsz"}
# The most array elements with which one interpreted call stays within about half a second.
_SMALL_FOR_ONE_PASS = 20_000
_SMALL_FOR_A_STAND_IN = 300_000
_SHORT_FOR_A_SEARCH = 250  # units, over which the interpreter loops hundreds of times in one call
_NARROW = 20  # elements a unit, below which a search's own loops are quicker than calls of numpy
_PATIENCE_PER_LINE = 0.015  # seconds; compiling a line takes about three times as long


class Kernel:
    """A function that numba compiles on first use. Python and other kernels can call it."""

    def __init__(
        self,
        function: FunctionType,
        small: int,
        short: float = np.inf,
        is_inlined: bool = False,
        allocates: bool = True,
    ) -> None:
        """Arguments with ``small`` elements in all, or one with ``short`` rows, are never left to
        the interpreter.
        """
        self.py_func = function
        self.small = small
        self.short = short
        self.is_inlined = is_inlined
        self.allocates = allocates
        self.seconds_interpreted = 0.0
        self.stand_in: Callable[..., object] | None = None
        update_wrapper(self, function)

    @cached_property
    def dispatcher(self) -> "Dispatcher":
        numba = _numba()
        helpers = {name: helper.dispatcher for name, helper in _helpers(self.py_func).items()}
        function = _rebound(self.py_func, helpers)
        if self.is_inlined:
            return numba.njit(inline="always")(function)
        # numba names its cache after the function, and watches only that function's own file.
        function.__qualname__ = f"{function.__name__}_{_fingerprint(self.py_func)}"
        compile_with = partial(
            numba.njit, nogil=True, error_model="numpy", fastmath=_FAST, no_cfunc_wrapper=True
        )
        if not self.allocates:
            compile_with = partial(compile_with, _nrt=False)
        try:
            return compile_with(cache=True)(function)
        except (RuntimeError, OSError):  # no folder for the cache can be written
            CompileNotice.cached = False
            return compile_with()(function)

    def _is_cached(self) -> bool:
        dispatcher: Any = self.dispatcher
        folder = dispatcher.stats.cache_path
        index = f"*.{dispatcher.__qualname__}-*.nbi"
        return folder is not None and any(Path(folder).glob(index))

    @cached_property
    def is_compiled(self) -> bool:
        """Whether calls go to compiled code. Once they do, they always will."""
        return os.environ.get("PANELGROUPS_COMPILE") == "1" or self._is_cached()

    def _is_worth_compiling(self, args: tuple[Any, ...]) -> bool:
        patience = _PATIENCE_PER_LINE * _count_lines(self.py_func)
        small = self.small if self.stand_in is None else _SMALL_FOR_A_STAND_IN
        is_large = _count_elements(args) >= small or _count_rows(args) >= self.short
        return is_large or self.seconds_interpreted > patience

    def _interpret(self, args: tuple[Any, ...]) -> object:
        start = time.perf_counter()
        is_search = self.short < np.inf
        is_narrow = is_search and _count_elements(args) < _NARROW * _count_rows(args)
        function = self.stand_in or _interpreted(self.py_func, not is_narrow)
        with np.errstate(all="ignore"):
            result = function(*map(_signed, args))
        self.seconds_interpreted += time.perf_counter() - start
        return result

    def __call__(self, *args: Any) -> object:
        if _numba().config.DISABLE_JIT:  # numba's own switch, for debuggers and coverage
            return self._interpret(args)
        if not self.is_compiled:
            if not self._is_worth_compiling(args):
                return self._interpret(args)
            self.is_compiled = True
        try:
            return self.dispatcher(*args)
        except SystemError as error:
            # A signal that arrives while numba wraps a tuple of arrays surfaces this way.
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None


def kernel(function: Function) -> Function:
    """For work that is about proportional to the size of its arguments."""
    return cast(Function, Kernel(cast(FunctionType, function), _SMALL_FOR_ONE_PASS))


def search_kernel(function: Function) -> Function:
    """For work that loops over its units hundreds of times. Its helpers should have stand-ins."""
    found = Kernel(cast(FunctionType, function), _SMALL_FOR_ONE_PASS, _SHORT_FOR_A_SEARCH)
    return cast(Function, found)


def heavy_kernel(function: Function) -> Function:
    """For work that is long even with small arguments. It is always compiled."""
    return cast(Function, Kernel(cast(FunctionType, function), 0))


def leaf_kernel(function: Function) -> Function:
    """A helper that makes no array, and so need not count references to those it is given."""
    return cast(Function, Kernel(cast(FunctionType, function), 0, allocates=False))


def inlined(function: Function) -> Function:
    """A helper that becomes part of each kernel that calls it."""
    return cast(Function, Kernel(cast(FunctionType, function), 0, is_inlined=True))


def stands_in_for(compiled: Callable[..., Any]) -> Callable[[Function], Function]:
    """The same function in whole-array operations, which serves until the kernel is compiled.

    It is for kernels that a small panel calls so often that the interpreter would not do. It also
    serves the kernels that call this one, while they are interpreted.
    """

    def register(function: Function) -> Function:
        cast(Kernel, compiled).stand_in = function
        return function

    return register


def _helpers(function: FunctionType) -> dict[str, Kernel]:
    """The other kernels that it calls, by name."""
    values = {name: function.__globals__.get(name) for name in _names_in(function.__code__)}
    return {
        name: value
        for name, value in values.items()
        if isinstance(value, Kernel) and value.py_func is not function
    }


def _rebound(function: FunctionType, names: dict[str, Any]) -> FunctionType:
    """A copy in which these global names stand for other things."""
    return FunctionType(function.__code__, function.__globals__ | names)


class _PrivateRandom(threading.local):
    """Stands in for ``numpy.random``, whose state is the caller's. numba's is its own too."""

    def __init__(self) -> None:
        state = np.random.RandomState(0)
        self.seed = state.seed
        self.randint = state.randint


@cache
def _interpreted(function: FunctionType, with_stand_ins: bool) -> FunctionType:
    """A copy that calls nothing compiled."""
    helpers: dict[str, Callable[..., object]] = {}
    for name, helper in _helpers(function).items():
        if with_stand_ins and helper.stand_in is not None:
            helpers[name] = helper.stand_in
        else:
            helpers[name] = _interpreted(helper.py_func, with_stand_ins)
    return _rebound(function, {**helpers, "random": _PrivateRandom()})


def _signed(value: Any) -> Any:
    """Unsigned indices as signed ones, since numpy 1 adds a uint64 and an int to a float."""
    if isinstance(value, np.ndarray) and value.dtype == np.uint64:
        return value.view(np.int64)
    return value


@cache
def _count_lines(function: FunctionType) -> int:
    """With those of its helpers."""
    own = {line for _, _, line in function.__code__.co_lines()}
    return len(own) + sum(_count_lines(helper.py_func) for helper in _helpers(function).values())


def _count_elements(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(_count_elements(part) for part in value)
    return value.size if isinstance(value, np.ndarray) else 0


def _count_rows(args: tuple[Any, ...]) -> int:
    """Of the longest array."""
    return max((len(arg) for arg in args if isinstance(arg, np.ndarray) and arg.ndim), default=0)


@cache
def _fingerprint(function: FunctionType) -> str:
    """A digest of all that is compiled into a kernel: its file, its helpers and its constants."""
    digest = hashlib.sha256(_source_of(inspect.getfile(function)))
    digest.update(repr(sorted(_FAST)).encode())
    helpers = _helpers(function)
    for name in sorted(set(_names_in(function.__code__))):
        value = function.__globals__.get(name)
        if name in helpers:
            digest.update(_fingerprint(helpers[name].py_func).encode())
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


class CompileNotice:
    """Explains the pause, once, when a kernel is not in the cache yet."""

    shown = False
    cached = True

    def notify(self, event: Any) -> None:
        module = event.data["dispatcher"].py_func.__module__ or ""
        if not self.shown and module.startswith("panelgroups"):
            CompileNotice.shown = True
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


@cache
def _numba() -> ModuleType:
    """Imported on first use, since that takes a fifth of a second."""
    import numba
    from numba.core import event

    event.Listener.register(CompileNotice)
    event.register("numba:compile", CompileNotice())
    return numba
