"""Which library factors a sparse matrix."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

# Below this size LAPACK on the full matrix beats either sparse library.
DENSE_LIMIT = 160
BACKENDS = ("dense", "cholmod", "superlu")


@cache
def load_cholmod() -> tuple[Any, str]:
    """scikit-sparse's CHOLMOD module; or None, with the reason if it is there but unusable."""
    try:
        import sksparse
    except ImportError:
        return None, ""
    version = getattr(sksparse, "__version__", "of unknown version")
    if not version.startswith("0.4."):
        return None, f"scikit-sparse {version} is not supported; install 0.4.16 to use CHOLMOD"
    try:
        from sksparse import cholmod
    except (ImportError, ValueError) as error:  # ValueError: built for another NumPy
        return None, f"scikit-sparse is installed but does not load: {error}"
    return cholmod, ""


@cache
def cholmod_openmp() -> Any:
    """The OpenMP runtime that CHOLMOD is linked with, if it can be found."""
    try:
        library = ctypes.CDLL(load_cholmod()[0].__file__)
    except (AttributeError, OSError):
        return None
    return library if hasattr(library, "omp_set_max_active_levels") else None


@contextmanager
def serial_cholmod() -> Iterator[None]:
    """CHOLMOD asks OpenMP for four threads whatever the settings, for loops so short that this
    doubles its time on two cores. Allowing no parallel level stops that. The thread count goes to
    one as well, or an OpenMP build of BLAS would wait for threads that never come."""
    if (openmp := cholmod_openmp()) is None:
        yield
        return
    levels, threads = openmp.omp_get_max_active_levels(), openmp.omp_get_max_threads()
    openmp.omp_set_max_active_levels(0)
    openmp.omp_set_num_threads(1)
    try:
        yield
    finally:
        openmp.omp_set_max_active_levels(levels)
        openmp.omp_set_num_threads(threads)


def choose_backend(size: int, symmetric: bool, backend: str | None = None) -> str:
    """`backend` if given; else dense when small, else CHOLMOD where it applies, else SuperLU.

    SPMARKET_SPARSE=superlu keeps an installed CHOLMOD out of the choice.
    """
    if backend is not None:
        if backend not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}, not {backend!r}")
        if backend == "cholmod" and not symmetric:
            raise ValueError("CHOLMOD factors symmetric matrices only")
        if backend == "cholmod" and load_cholmod()[0] is None:
            raise ValueError(load_cholmod()[1] or "CHOLMOD needs the extra `cholmod`")
        return backend
    preferred = os.environ.get("SPMARKET_SPARSE") or "cholmod"
    if preferred not in ("cholmod", "superlu"):
        raise ValueError(f"SPMARKET_SPARSE must be cholmod or superlu, not {preferred!r}")
    if size <= DENSE_LIMIT:
        return "dense"
    usable = symmetric and preferred == "cholmod" and load_cholmod()[0] is not None
    return "cholmod" if usable else "superlu"


def describe_backend(backend: str) -> str:
    """The back end's name for a summary, with the reason when CHOLMOD was passed over."""
    name = {"dense": "LAPACK", "cholmod": "CHOLMOD", "superlu": "SuperLU"}[backend]
    reason = load_cholmod()[1] if backend == "superlu" else ""
    return f"{name} ({reason})" if reason else name
