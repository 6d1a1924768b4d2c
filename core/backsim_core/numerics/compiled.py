"""Compile algorithms with Numba once, and keep them on disk."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

from backsim_core.numerics.pipelines import PartPipeline, WholePipeline

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SOURCE_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (backsim_core\S*) import (.+)", re.MULTILINE)
# With no runtime, Numba counts no references: atomic counts would dominate a small sweep.
# The price is that compiled code cannot allocate, so Python hands it its working arrays.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


def compiled(function: _Function) -> _Function:
    """For functions that Python calls. They release the GIL."""
    with _cache_for(function):
        return numba.njit(
            function,
            cache=True,
            nogil=True,
            no_cfunc_wrapper=True,
            pipeline_class=WholePipeline,
            **_OPTIONS,
        )


def inner(function: _Function) -> _Function:
    """For functions that only compiled code calls. Their callers' cache holds them."""
    return numba.njit(
        function,
        no_cpython_wrapper=True,
        pipeline_class=PartPipeline,
        no_cfunc_wrapper=True,
        **_OPTIONS,
    )


def c_callable(function: Callable[..., Any], signature: Any) -> Any:
    """For functions that a model's kernels call. Keep the result for as long as its address."""
    with _cache_for(function):
        return numba.cfunc(signature, cache=True, **_OPTIONS)(function)


@contextmanager
def _cache_for(function: Callable[..., Any]) -> Iterator[None]:
    """Name the cache folder after all the source involved; Numba watches only one file."""
    digest = hashlib.sha256()
    for module in sorted(_reachable(function.__module__, set())):
        digest.update(_source(module).encode())
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_root() / digest.hexdigest()[:16])
    try:
        yield
    finally:
        numba.config.CACHE_DIR = before


@cache
def _cache_root() -> Path:
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("BACKSIM_CACHE_DIR") or Path(caches, "backsim"))
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        # Numba's own fallback folders would serve stale code after an upgrade.
        return Path(tempfile.mkdtemp(prefix="backsim-cache-"))
    return root


def _reachable(module: str, found: set[str]) -> set[str]:
    if module not in found and _source(module):
        found.add(module)
        for imported, names in _IMPORT.findall(_source(module)):
            _reachable(imported, found)
            for name in re.findall(r"\w+", names):
                _reachable(f"{imported}.{name}", found)
    return found


@cache
def _source(module: str) -> str:
    path = _SOURCE_ROOT.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_text(encoding="utf-8") if path.is_file() else ""
