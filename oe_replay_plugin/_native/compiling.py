"""The decorators that compile the project's kernels, and their cache on disk."""

import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba import extending

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Without numba's runtime (`_nrt`) a kernel cannot allocate, and never asks for the GIL.
_REAL_TIME = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_COMPILED = re.compile(rb"^@(kernel|inner)\b|\(Bundle\):", re.MULTILINE)


@functools.cache
def kernel_digest() -> str:
    """A fingerprint of every module that holds a kernel or a bundle."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if path.parent == Path(__file__).parent or _COMPILED.search(source):
            digest.update(source)
    return digest.hexdigest()[:16]


@functools.cache
def cache_dir() -> Path:
    """Where compiled code is kept.

    numba checks only a function's own file, so a cached caller would outlive a change to what it
    calls. A folder for each fingerprint rules that out.
    """
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("oe-replay", False)
    folder = Path(root) / kernel_digest()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="oe-replay-"))
    return folder


def _cached(function: _Function, **options: Any) -> _Function:
    settings: Any = numba.config
    usual, settings.CACHE_DIR = settings.CACHE_DIR, str(cache_dir())
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    finally:
        settings.CACHE_DIR = usual


def kernel(function: _Function) -> _Function:
    """Real-time code that Python or another kernel calls. It keeps the GIL throughout."""
    return _cached(function, **_REAL_TIME)


def inner(function: _Function) -> _Function:
    """Real-time code that only kernels call, which spares the compiler a Python wrapper."""
    options: Any = {"no_cpython_wrapper": True, **_REAL_TIME}
    return extending.register_jitable(**options)(function)


def offline(function: _Function) -> _Function:
    """Compiled code that may allocate, and so must never run in the GUI's `process`."""
    return _cached(function, error_model="numpy")
