"""The linear solve behind the adjustments."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def solve_symmetric(matrix: sparse.sparray, right: np.ndarray) -> np.ndarray:
    """For a positive definite matrix. Without pivoting, its factors stay sparse."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve(right)
