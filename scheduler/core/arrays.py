"""The core's array types and array helpers, and the decorators for *kernels*: loops that numba compiles."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, cached_property
from hashlib import blake2b
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Bools: TypeAlias = NDArray[np.bool_]
Bytes: TypeAlias = NDArray[np.uint8]
Ints: TypeAlias = NDArray[np.int32]
Longs: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float32]
Doubles: TypeAlias = NDArray[np.float64]
#: A column of ids with no Python object for each: an Arrow `string` array without nulls.
Texts: TypeAlias = pa.StringArray
#: A list of int32 values inside a kernel.
IntList: TypeAlias = list[Any]

NO_INTS: Ints = np.zeros(0, np.int32)

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Scalar = TypeVar("_Scalar", bound=np.generic)
_Sliceable = TypeVar("_Sliceable", bound=Any)

#: Callbacks that tell the user that kernels are being compiled. Each is removed when it is called.
on_compile: list[Callable[[], None]] = []


@cache
def _numba() -> Any:
    """Imports numba, and lets one kernel call another."""
    import numba
    from numba.extending import typeof_impl

    def type_of(callee: "_Kernel", _: object) -> Any:
        # numba asks for a callee's type only while it compiles the caller, so compilation has begun.
        while on_compile:
            on_compile.pop()()
        return numba.typeof(callee.compiled)

    typeof_impl.register(_Kernel, type_of)
    return numba


class _Kernel:
    """A lazy wrapper of a numba function, so that numba is not imported until one is called."""

    def __init__(self, function: Callable[..., Any], *, is_inner: bool) -> None:
        self._function, self._is_inner = function, is_inner

    @cached_property
    def compiled(self) -> Any:
        numba = _numba()
        # numba keys its disk cache by function name and file date. Without the digest in the name, it would
        # miss a changed callee in another file, and fail to load after an argument's class is renamed.
        self._function.__qualname__ += f"_{self.digest}"
        options = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": self._is_inner}
        options["forceinline"] = self._is_inner
        try:
            return numba.njit(self._function, cache=not self._is_inner, nogil=True, **options)
        except RuntimeError:  # No folder is writable, so every start has to compile.
            return numba.njit(self._function, nogil=True, **options)

    @cached_property
    def digest(self) -> str:
        """A hash of the function's code, its annotated types, and the digests of the kernels it calls."""
        code, names = self._function.__code__, self._function.__globals__
        used = [names.get(name) for name in code.co_names]
        callees = [each.digest for each in used if isinstance(each, _Kernel) and each is not self]
        numbers = [value for value in code.co_consts if isinstance(value, int | float)]
        fingerprint = repr((code.co_code, code.co_names, numbers, callees, _types_in(self._function)))
        return blake2b(fingerprint.encode(), digest_size=4).hexdigest()

    def __call__(self, *arguments: Any) -> Any:
        if self._is_inner:
            raise TypeError(f"only a kernel can call {self._function.__name__}")
        return self.compiled(*arguments)


def _types_in(annotated: object) -> list[object]:
    """The annotated types of a function or a named tuple, each paired with its fields' types, recursively."""
    return [(kind, _types_in(kind)) for kind in getattr(annotated, "__annotations__", {}).values()]


def kernel(function: _Function) -> _Function:
    """Compile on first use, and keep the result on disk. The compiled code runs without the GIL."""
    return cast(_Function, _Kernel(function, is_inner=False))


def inner(function: _Function) -> _Function:
    """Mark a helper to be inlined into kernels. It compiles faster than a kernel; Python cannot call it."""
    return cast(_Function, _Kernel(function, is_inner=True))


@inner
def new_list() -> IntList:
    return [np.int32(0) for _ in range(0)]  # Empty, but written so that numba can infer the item type.


@inner
def as_array(values: IntList) -> Ints:
    array = np.empty(len(values), np.int32)
    for place, value in enumerate(values):
        array[place] = value
    return array


def texts(values: Iterable[str]) -> Texts:
    return pa.array(list(values), pa.string())


def as_bytes(column: Texts) -> list[bytes]:
    return list(column.view(pa.binary()).to_numpy(zero_copy_only=False).tolist())


def buffers(ids: Texts) -> tuple[Ints, Bytes]:
    """The strings' offsets and UTF-8 bytes. Always read-only, so that a kernel is compiled for one type."""
    _, offset_buffer, data_buffer = ids.buffers()
    if len(ids):
        offsets = np.frombuffer(offset_buffer, np.int32)[ids.offset : ids.offset + len(ids) + 1]
    else:
        offsets = np.zeros(1, np.int32)
    data = np.frombuffer(data_buffer or b"", np.uint8)
    offsets.flags.writeable = data.flags.writeable = False
    return offsets, data


def from_buffers(offsets: Ints | Longs, data: Bytes | bytes) -> Texts:
    """The reverse of `buffers`. The bytes are not copied."""
    if len(data) > np.iinfo(np.int32).max:
        raise OverflowError(f"{len(offsets) - 1:,} texts are over 2 GiB, which one column cannot hold")
    narrow = offsets.astype(np.int32, copy=False)
    return pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(narrow), pa.py_buffer(data))


def with_room(array: NDArray[_Scalar], size: int, fill: float = 0) -> NDArray[_Scalar]:
    """`array` if it has at least `size` elements, else a copy padded with `fill` to a quarter over `size`."""
    if size <= len(array):
        return array
    longer = np.zeros(size + size // 4, array.dtype)  # Its pages take no memory until they are written.
    longer[: len(array)] = array
    if fill:
        longer[len(array) :] = fill
    return longer


def concat_records(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Concatenate structured arrays as raw bytes. `np.concatenate` would copy them field by field."""
    return np.concatenate([part.view(f"V{part.itemsize}") for part in parts]).view(parts[0].dtype)


def take_rows(array: NDArray[Any], rows: slice | Bools | Longs) -> NDArray[Any]:
    """`array[rows]`, avoiding numpy's fancy indexing, which is slow for a structured array."""
    if isinstance(rows, slice):
        return array[rows]
    return array.compress(rows) if rows.dtype == np.bool_ else array.take(rows)


def batches(items: _Sliceable, size: int) -> Iterator[_Sliceable]:
    """Consecutive slices of a list or an array, each of `size` items but the last."""
    return (items[start : start + size] for start in range(0, len(items), size))


def stable_argsort(keys: Ints) -> Longs:
    """A stable argsort of non-negative keys. numpy's stable sort is slow for keys wider than 16 bits."""
    order: Longs = np.sort(keys.astype(np.int64) << 32 | np.arange(len(keys))) & 0xFFFFFFFF
    return order


def groups(keys: Ints | Longs) -> Iterator[tuple[int, Longs]]:
    """Group by key: yields each distinct key, ascending, with the ascending indices at which it occurs."""
    if not len(keys):
        return
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    starts = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist()]
    for key, start, stop in zip(ordered[starts].tolist(), starts, [*starts[1:], len(keys)], strict=True):
        yield key, order[start:stop]


def distinct(values: NDArray[_Scalar]) -> NDArray[_Scalar]:
    """The distinct values, ascending. `np.unique` hashes, which is far slower than this sort."""
    ordered = np.sort(values)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def ranges(starts: Ints | Longs, lengths: Ints | Longs) -> Longs:
    """The concatenation of `range(start, start + length)` for each start and length."""
    ends = np.cumsum(lengths, dtype=np.int64)
    result: Longs = np.repeat(starts - ends + lengths, lengths) + np.arange(lengths.sum())
    return result
