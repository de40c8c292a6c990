"""The array types that the core is written in, and the decorator for its compiled loops."""

from collections.abc import Callable, Iterable, Iterator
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


def kernel(function: _Function) -> _Function:
    """Compile on first use, and keep the result on disk. The compiled code runs without the GIL."""
    import numba  # Here, so that `--help` can read the settings without waiting for it.

    try:
        compiled = numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # No folder is writable, so every start has to compile.
        compiled = numba.njit(function, nogil=True, error_model="numpy")
    return cast(_Function, compiled)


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
