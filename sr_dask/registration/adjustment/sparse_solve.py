"""The linear solve behind the adjustments."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

RIDGE = 1e-9  # of the diagonal


def solve_symmetric(matrix: sparse.sparray, right: np.ndarray) -> np.ndarray:
    """For a positive definite matrix. Without pivoting, its factors stay sparse.

    Every caller has a prior, but beside far larger terms rounding can lose it. The unknowns that
    are then undetermined stay near zero.
    """
    try:
        return _factors(matrix).solve(right)
    except RuntimeError:
        diagonal = matrix.diagonal()
        ridge = sparse.diags_array(RIDGE * np.where(diagonal > 0, diagonal, 1))
        return _factors(matrix + ridge).solve(right)


def _factors(matrix: sparse.sparray) -> SuperLU:
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
