"""Where compiled kernels are kept between runs.

numba's own cache notices edits to a kernel's file only, so after an upgrade a kernel could go on
calling the old code of another file. It also numbers its files in an index that it does not lock,
so processes that compile at once can be handed each other's machine code. Here a file's name says
all that its code depends on, and there is no index.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.misc.appdirs import AppDirs

_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^ *from (gdcdist[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class KernelCache(caching.NullCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__name__

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for path in self._paths(signature, context.codegen()):
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                return compiler.CompileResult._rebuild(context, *pickle.loads(path.read_bytes()))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write to the first folder that allows it, if any does."""
        if compiled.library.has_dynamic_globals:  # Its code holds addresses of this process.
            return
        for path in self._paths(signature, compiled.codegen):
            scratch = path.with_suffix(f".{uuid.uuid4().hex}.partial")
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                scratch.write_bytes(serialize.dumps(compiled._reduce()))
                scratch.replace(path)
                return

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        tools = sys.version_info[:2], numba.__version__, np.__version__, numba.config.BOUNDSCHECK
        key = _source_hash(self._module), str(signature), codegen.magic_tuple(), tools
        name = f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"
        folders = [_ROOT / "gdcdist" / "__pycache__", AppDirs("gdcdist", False).user_cache_dir]
        if chosen := numba.config.CACHE_DIR:
            folders = [os.path.join(chosen, "gdcdist")]
        return [Path(folder, name) for folder in folders]


@cache
def _source_hash(module: str) -> str:
    """Of a module and all of ours that it imports, however indirectly."""
    found, waiting = {}, {module}
    while waiting:
        name = waiting.pop()
        found[name], imported = _read(name)
        waiting |= imported - found.keys()
    return hashlib.sha256(b"".join(found[name] for name in sorted(found))).hexdigest()


@cache
def _read(module: str) -> tuple[bytes, set[str]]:
    """Return a module's source, and the names that it imports, of which some are modules."""
    stem = _ROOT.joinpath(*module.split("."))
    files = (file for file in (stem / "__init__.py", stem.with_suffix(".py")) if file.is_file())
    source = b"".join(file.read_bytes() for file in files)
    imported = set()
    for package, names in _IMPORT.findall(source):
        imported |= {package, *(package + b"." + name for name in re.findall(rb"\w+", names))}
    return source, {name.decode() for name in imported}
