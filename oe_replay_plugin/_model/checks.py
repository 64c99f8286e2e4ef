"""Shape checks for the parts of a model. Kernels do not check bounds, so these must."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Marks a field that the first format lacked. If empty it is left out, to keep old hashes.
ADDED = {"added": True}


def require(condition: object, what: str) -> None:
    """Raise unless the statement `what` holds."""
    if not condition:
        raise ValueError(what)


def require_shape(array: NDArray[Any], name: str, *shape: int | None) -> None:
    """Raise unless `array` is finite and has this shape, where None stands for any length."""
    fits = np.ndim(array) == len(shape) and all(
        wanted in (None, length) for wanted, length in zip(shape, np.shape(array), strict=True)
    )
    require(fits, f"{name} must have the shape {shape}, not {np.shape(array)}")
    require(np.isfinite(array).all(), f"{name} must be finite")


def require_stochastic(array: NDArray[np.float64], name: str, *shape: int | None) -> None:
    """Raise unless the last axis of `array` holds probabilities that sum to 1."""
    require_shape(array, name, *shape)
    require((array >= 0).all() and np.allclose(array.sum(-1), 1), f"{name} must sum to 1")
