"""The one way in which kernels are compiled, and the array types that they take.

Kernels take C-contiguous float32 arrays. Inner loops run over `lanes`, or else over row slices from index 0: an index
with an offset might be negative, and numba's check for that stops the loop from vectorising.

numba is imported only to compile. Importing it and having it load its own cache was a third of a small job.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property, update_wrapper
from hashlib import sha256
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from geofuse.ops import kernel_cache, machine_code

Image = NDArray[np.float32]
Mask = NDArray[np.bool_]
Doubles = NDArray[np.float64]
Indices = NDArray[np.intp]
Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds, but no reordering: a pixel must get the same value wherever it lies in a tile.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
_NUMBERS = {int: np.int64, float: np.float64, bool: np.bool_}
_preparing = threading.RLock()


def kernel(function: Function) -> Function:
    """Compile it for each set of types that it is called with: arrays, numbers, None and tuples of those."""
    return cast(Function, _Kernel(function))


def inline(function: Function) -> Function:
    """For a helper of kernels, whose body takes the place of each call. It must not make or return an array."""
    return cast(Function, _Inline(function))


def intrinsic(function: Callable[..., Any]) -> Any:
    """As ``numba.extending.intrinsic``. The function imports numba and ``llvmlite.ir`` itself."""
    return _Intrinsic(function)


class _Kernel:
    def __init__(self, function: Any) -> None:
        update_wrapper(self, function)
        self.function = function
        self._entries: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        kinds = _kinds(arguments)
        if (entry := self._entries.get(kinds)) is None:
            with _preparing:
                entry = self._entries[kinds] = self._entries.get(kinds) or self._prepared(arguments)
        return entry(*arguments)

    def __reduce__(self) -> str:
        return self.function.__qualname__  # a cluster's worker compiles for its own processor

    @cached_property
    def callee(self) -> Any:
        """As other kernels call it. That needs no wrapper for Python, which takes long to compile."""
        from numba.extending import register_jitable

        return register_jitable(**_OPTIONS)(self._for_numba())

    def _prepared(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        # This rests on numba's internals. If they change, its own cache still works. That loads slower, and misses
        # edits to the kernels that one calls.
        with suppress(Exception):
            key = [*_facts(self, self.function.__module__.partition(".")[0], set()), _spelled(arguments), _tools()]
            file = kernel_cache.name_for(self.function.__name__, machine_code.platform(), repr(key))
            if (stored := kernel_cache.read(file)) is None:
                kernel_cache.announce(file)
                kernel_cache.write(file, stored := self._compiled(arguments))
            if stored:
                return machine_code.load(stored)
        return self._plain

    def _compiled(self, arguments: tuple[Any, ...]) -> bytes:
        """Return no bytes if the code cannot run without numba, so that later runs do not try again."""
        import numba

        options: dict[str, Any] = _OPTIONS | {"no_cfunc_wrapper": True}
        # NUMBA_DISABLE_JIT is for debugging one's own code. These kernels do not run as Python.
        config: Any = numba.config
        disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
        try:
            compiled = numba.njit(**options)(self._for_numba())
            compiled.compile(signature := tuple(map(_numba_type, arguments)))
        finally:
            config.DISABLE_JIT = disabled
        with suppress(AttributeError, LookupError, TypeError):
            return machine_code.extract(compiled.overloads[signature])
        return b""

    @cached_property
    def _plain(self) -> Callable[..., Any]:
        import numba

        with suppress(RuntimeError):  # no cache folder is writable
            return numba.njit(cache=True, **_OPTIONS)(self._for_numba())
        return numba.njit(**_OPTIONS)(self._for_numba())

    def _for_numba(self) -> Any:
        """Return a copy of the function that finds numba's objects where it names kernels."""
        import geofuse.ops.lanes_compiler  # noqa: F401

        own, names = self.function, set(_names(self.function.__code__))

        def swapped(value: Any) -> Any:
            if isinstance(value, ModuleType) and any(isinstance(vars(value).get(one), _Kernel) for one in names):
                vars(module := ModuleType(value.__name__)).update(swapped_in(vars(value)))
                return module
            return value.callee if isinstance(value, _Kernel) else value

        def swapped_in(scope: dict[str, Any]) -> dict[str, Any]:
            return scope | {name: swapped(scope[name]) for name in names & scope.keys()}

        copy = FunctionType(own.__code__, swapped_in(own.__globals__), own.__name__, own.__defaults__, own.__closure__)
        copy.__qualname__ = own.__qualname__
        return copy


class _Inline(_Kernel):
    @cached_property
    def callee(self) -> Any:
        from numba.extending import register_jitable

        # Counting the references to its arrays would cost more than most such helpers do.
        return register_jitable(forceinline=True, _nrt=False, **_OPTIONS)(self._for_numba())


class _Intrinsic(_Kernel):
    @cached_property
    def callee(self) -> Any:
        from numba import extending

        return extending.intrinsic(self.function)


@cache
def _tools() -> bytes:
    """Return a hash of the modules that compile and store kernels. Another release may do either in another way."""
    names = "jit.py", "lanes_compiler.py", "machine_code.py"
    return sha256(b"".join(Path(__file__).with_name(name).read_bytes() for name in names)).digest()


def _kinds(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return what tells one signature from another. Every call pays for this, so it is terse."""
    return tuple(
        [
            (one.dtype, one.ndim, one.flags.num & 0x103)  # contiguous by rows, by columns, and aligned
            if isinstance(one, np.ndarray)
            else (type(one), _kinds(one))
            if isinstance(one, tuple)
            else type(one)
            for one in values
        ]
    )


def _spelled(value: Any) -> Any:
    """Return the type in words, which are the same for values that share their machine code."""
    if isinstance(value, np.ndarray):
        layout = "C" if value.flags.c_contiguous else "F" if value.flags.f_contiguous else "A"
        return value.dtype.str, value.ndim, layout, value.flags.aligned
    if isinstance(value, tuple):
        return [getattr(value, "_fields", ()), *map(_spelled, value)]
    if value is None or isinstance(value, int | float | np.number | np.bool_):
        return value is None or np.dtype(_NUMBERS.get(type(value), type(value))).str
    raise TypeError(type(value))


def _numba_type(value: Any) -> Any:
    """An array counts as writable, so that a read-only input compiles nothing again."""
    import numba

    if isinstance(value, tuple):
        return numba.types.BaseTuple.from_types(list(map(_numba_type, value)), type(value))
    if isinstance(value, np.ndarray):
        return numba.typeof(value).copy(readonly=False)
    return numba.int64 if type(value) is int else numba.typeof(value)  # which would choose by the value


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _facts(value: Any, package: str, seen: set[int], names: tuple[str, ...] = ()) -> Iterator[Any]:
    """Yield all that the package's source puts into a kernel: its code, and the code and constants that it names."""
    parts: list[Any] = []
    if isinstance(value, _Kernel):
        yield type(value).__name__
        parts = [value.function]
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        parts = list(value.co_consts)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, tuple | list):
        yield len(value)
        parts = list(value)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if value.__name__.partition(".")[0] == package:
            parts = [vars(value)[name] for name in names if name in vars(value)]
    elif not callable(value):
        yield sorted(map(repr, value)) if isinstance(value, set | frozenset) else value
    else:
        yield getattr(value, "__name__", None), getattr(value, "_fields", None)
        if id(value) not in seen and str(getattr(value, "__module__", "")).partition(".")[0] == package:
            seen.add(id(value))
            if isinstance(value, FunctionType):
                names, scope = tuple(_names(value.__code__)), value.__globals__
                parts = [value.__code__, value.__defaults__, *(cell.cell_contents for cell in value.__closure__ or ())]
                parts += [scope[name] for name in dict.fromkeys(names) if name in scope]
            elif isinstance(value, type):
                parts = [one for one in vars(value).values() if isinstance(one, FunctionType)]
    for part in parts:
        yield from _facts(part, package, seen, names)
