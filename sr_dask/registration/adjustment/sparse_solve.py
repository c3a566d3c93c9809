"""The linear solves behind the adjustments."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, cg, splu

RIDGE = 1e-9  # of the diagonal
TOLERANCE, MOST_STEPS = 1e-5, 1000  # of conjugate gradients
FINE_TOLERANCE, MOST_FINE_STEPS = 1e-8, 5000  # and where the prior is weak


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


def solve_without_factors(matrix: sparse.sparray, right: np.ndarray) -> np.ndarray:
    """As `solve_symmetric`, for a large network of shifts.

    Conjugate gradients take a few steps for each link from end to end. A survey too long for that
    is narrow, and its factors are small.
    """
    scale = sparse.diags_array(1 / matrix.diagonal())
    found, failed = cg(matrix, right, rtol=FINE_TOLERANCE, maxiter=MOST_FINE_STEPS, M=scale)
    return solve_symmetric(matrix, right) if failed else found


def solve_by_steps(
    design: sparse.csr_array,
    weights: np.ndarray,
    firmness: np.ndarray,
    measured: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """Weighted least squares by conjugate gradients, for a prior (`firmness`) that is not weak.

    Factors grow faster than a survey does, in memory and in time. This needs none.
    """
    scale, transposed = (design.power(2).T @ weights + firmness) ** -0.5, design.T

    def normal(scaled: np.ndarray) -> np.ndarray:
        values = scale * scaled
        return scale * (transposed @ (weights * (design @ values)) + firmness * values)

    operator = LinearOperator((len(scale), len(scale)), normal, dtype=float)
    right = scale * (transposed @ (weights * measured))
    return scale * cg(operator, right, start / scale, rtol=TOLERANCE, maxiter=MOST_STEPS)[0]


def _factors(matrix: sparse.sparray) -> SuperLU:
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
