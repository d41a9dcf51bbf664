"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile on first call, release the GIL, and cache on disk wherever that is possible.

    numba notices edits to a kernel's own file only. After editing a kernel that another file's
    kernels call, delete the ``__pycache__`` folders.
    """
    options = {"nogil": True, "error_model": "numpy", **options}

    def decorate(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:
            # Neither the package folder nor the user's cache folder can be written.
            return cast(Function, numba.njit(**options)(function))

    return decorate
