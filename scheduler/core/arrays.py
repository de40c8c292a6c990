"""The array types that the core is written in, and the decorator for its compiled loops."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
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

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Scalar = TypeVar("_Scalar", bound=np.generic)


class _Kernel:
    """Stands in for a compiled function, so that numba is not imported until one is called."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _compiled(self) -> Any:
        import numba

        try:
            return numba.njit(self._function, cache=True, nogil=True, error_model="numpy")
        except RuntimeError:  # No folder is writable, so every start has to compile.
            return numba.njit(self._function, nogil=True, error_model="numpy")

    @property
    def _numba_type_(self) -> Any:
        """numba asks for this when one kernel calls another."""
        return self._compiled._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)


def kernel(function: _Function) -> _Function:
    """Compile on first use, and keep the result on disk. The compiled code runs without the GIL."""
    return cast(_Function, _Kernel(function))


def texts(values: Iterable[str]) -> Texts:
    """A column of these strings."""
    return pa.array(list(values), pa.string())


def with_room(array: NDArray[_Scalar], size: int, fill: float = 0) -> NDArray[_Scalar]:
    """`array` if it has `size` elements, else a longer copy. Repeated growth is cheap on average."""
    if size <= len(array):
        return array
    longer = np.full(size + size // 4, fill, array.dtype)
    longer[: len(array)] = array
    return longer


def groups(keys: Ints | Longs) -> Iterator[tuple[int, Longs]]:
    """Each distinct key in ascending order, with the positions where it stands, also ascending."""
    if not len(keys):
        return
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    starts = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist()]
    for key, start, stop in zip(ordered[starts].tolist(), starts, [*starts[1:], len(keys)], strict=True):
        yield key, order[start:stop]
