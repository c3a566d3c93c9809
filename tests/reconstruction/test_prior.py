import numpy as np
import pytest
from scipy import linalg

from sr_dask.imaging.filters import smooth
from sr_dask.reconstruction import priors


def test_prior_equals_its_plain_twin_and_is_symmetric():
    image, a, b = np.random.default_rng(0).normal(size=(3, 1, 11, 13)).astype("float32")
    stencil = priors.StructurePrior(np.ones(1)).first_order(image, np.ones((11, 13), "float32"))

    def products(plane):
        dx, dy = np.diff(plane, axis=1), np.diff(plane, axis=0)
        xy = (dx[1:] + dx[:-1]) * (dy[:, 1:] + dy[:, :-1]) / 4
        return np.array(
            [[(dx[1:] ** 2 + dx[:-1] ** 2) / 2, xy], [xy, (dy[:, 1:] ** 2 + dy[:, :-1] ** 2) / 2]]
        )

    tensors, energies = smooth(products(image[0]), priors.TENSOR_PX), products(a[0])
    plain = sum(
        np.sum(
            linalg.inv(linalg.sqrtm(tensors[..., y, x] + priors.FLAT * np.eye(2)))
            * energies[..., y, x]
        )
        for y, x in np.ndindex(10, 12)
    )
    assert np.vdot(a, stencil.apply(a)) == pytest.approx(plain, rel=1e-4)
    assert np.vdot(stencil.apply(a), b) == pytest.approx(np.vdot(a, stencil.apply(b)), abs=1e-3)
    np.testing.assert_allclose(stencil.apply(np.ones_like(a)), 0, atol=1e-5)


def test_mixed_penalty_is_symmetric_and_below_its_row_sums():
    image, a, b = np.random.default_rng(1).normal(size=(3, 1, 11, 13)).astype("float32")
    penalty = priors.StructurePrior(np.ones(1)).linearise(image, np.ones((11, 13), "float32"))
    assert np.vdot(penalty.apply(a), b) == pytest.approx(np.vdot(a, penalty.apply(b)), abs=1e-3)
    assert 0 < np.vdot(a, penalty.apply(a)) < np.vdot(a, penalty.row_sums() * a)
