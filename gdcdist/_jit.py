"""The one way in which kernels are compiled."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from gdcdist._kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _Notice(event.Listener):  # type: ignore[misc]
    """numba tells its listeners only of what is not in its cache."""

    is_given = False

    def on_start(self, started: Any) -> None:
        if not self.is_given and started.data["dispatcher"].__module__.startswith("gdcdist."):
            self.is_given = True
            logging.getLogger("gdcdist").warning(
                "Compiling for this machine, which takes up to a minute. Later runs skip this."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile on first call, release the GIL, and cache on disk wherever that is possible."""
    options = {"nogil": True, "error_model": "numpy", **options}

    def decorate(function: Function) -> Function:
        compiled = numba.njit(**options)(function)
        compiled._cache = KernelCache(function)
        return cast(Function, compiled)

    return decorate
