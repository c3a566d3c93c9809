import numpy as np
import pytest

from sr_dask.imaging.blur import Blur
from sr_dask.reconstruction.terms import cliques
from sr_dask.reconstruction.terms.colour import ColourPrior
from sr_dask.reconstruction.terms.descent import conjugate_gradients
from sr_dask.reconstruction.terms.fidelity import fused_term, huber, l1
from sr_dask.reconstruction.terms.line_fields import uniform_by_place

RNG = np.random.default_rng(0)
IMAGE = RNG.normal(0, 5, (3, 7, 9)).astype("float32")
DETAIL = np.array([2, 3, 5], "float32")
COLOUR = ColourPrior(np.array([40, 60, 30], "float32"), DETAIL, 1.0)
TERMS = [
    *(
        cliques.field_prior(family, huber, DETAIL, 2, 1)
        for family in (cliques.FIRST, cliques.SECOND, cliques.BILATERAL)
    ),
    *COLOUR.terms(2, 1),
    fused_term(0 * IMAGE, np.abs(IMAGE), Blur(np.array([-0.1, 0.8, 0.3], "float32")), l1),
]


def hessian(cost):
    units = np.eye(IMAGE.size, dtype="float32").reshape(-1, *IMAGE.shape)
    return np.array([cost.gradient(unit).ravel() for unit in units])


@pytest.mark.parametrize("term", TERMS)
def test_a_term_is_self_adjoint_convex_and_under_its_bound(term):
    cost = term(IMAGE)
    matrix, bound = hessian(cost), np.broadcast_to(cost.bound, IMAGE.shape).ravel()
    slack = 1e-5 * bound.max()
    assert matrix.any()
    np.testing.assert_allclose(matrix, matrix.T, atol=slack)
    assert np.linalg.eigvalsh(matrix).min() > -slack
    assert np.linalg.eigvalsh(np.diag(bound) - matrix).min() > -slack


def test_the_orientation_term_is_the_vector_product_of_neighbouring_colours():
    colours, expected = (IMAGE + COLOUR.level[:, None, None]) / DETAIL[:, None, None], 0
    for clique in cliques.FIRST:
        a, b = (colours[:, y, x] for y, x in clique.members(IMAGE.shape))
        product = np.sum((2 * np.cross(a, b, axis=0)) ** 2, axis=0)
        expected += np.sum(product / (np.sum((a + b) ** 2, axis=0) + 1))
    cost = COLOUR.orientation(IMAGE)
    weight = cost.bound[0, 0, 0] * DETAIL[0] ** 2 / 16
    assert np.vdot(IMAGE, cost.gradient(IMAGE)) == pytest.approx(weight * expected, rel=1e-4)


def test_conjugate_gradients_say_whether_they_converged():
    root, right = RNG.normal(size=(40, 20)), RNG.normal(size=20)
    matrix = root.T @ root
    solution, converged = conjugate_gradients(matrix.dot, right, np.diag(matrix), 1e-8, 100)
    assert converged
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right), atol=1e-6)
    assert not conjugate_gradients(matrix.dot, right, np.diag(matrix), 1e-8, 3)[1]


def test_random_numbers_belong_to_places():
    whole = uniform_by_place((2, 60, 70), (-20, -10), 3)
    np.testing.assert_array_equal(uniform_by_place((2, 9, 11), (5, -3), 3), whole[:, 7:16, 25:36])
    assert abs(whole.mean() - 0.5) < 0.02
    for other in (uniform_by_place((2, 60, 70), (-20, -10), 4), whole[::-1], np.roll(whole, 1, 2)):
        assert abs(np.corrcoef(whole.ravel(), other.ravel())[0, 1]) < 0.05
