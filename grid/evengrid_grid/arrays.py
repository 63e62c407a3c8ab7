"""Numpy arrays with an entry for each bus, line or device, in the order of the grid file."""

import numpy as np
from numpy.typing import NDArray

from evengrid_grid.limits import SAME_LOADING

Vector = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]


def first_worst(loadings: Vector) -> int:
    """The index of the highest. Lines in series tie, and rounding must not choose between them."""
    return int((loadings >= loadings.max() - SAME_LOADING).argmax())
