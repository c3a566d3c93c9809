import numpy as np
import pytest

from sr_dask.geometry.transforms import project
from sr_dask.registration.earth.control import fit_points, fit_ties, misses

MODELS = ("similarity", "affine", "homography")
TILTED = np.array([[0.9, 0.3, 40], [-0.28, 0.95, -7], [4e-5, -3e-5, 1]])


def points(count, seed, noise=0.2):
    rng, turns = np.random.default_rng(seed), 2 * np.pi * np.arange(count) / count
    source = 500 + rng.uniform(300, 500, (count, 1)) * np.column_stack(
        [np.cos(turns), np.sin(turns)]
    )
    return source, project(TILTED, source) + rng.normal(0, noise, source.shape)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("count", "wrong"), [(8, []), (7, [2]), (12, [0, 5])])
def test_exactly_the_blunders_are_left_out(seed, count, wrong):
    source, target = points(count, seed)
    target[wrong] += 25
    fitted = fit_points(source, target, MODELS)
    assert np.flatnonzero(~fitted.sound).tolist() == wrong
    assert np.median(misses(fitted.matrix, source, project(TILTED, source))) < 0.4


def test_a_point_that_is_left_out_misses_by_more_than_its_residual():
    source, target = points(8, 0)
    fitted = fit_points(source, target, MODELS)
    assert (fitted.left_out > misses(fitted.matrix, source, target)).all()


def test_two_points_place_a_mosaic_and_claim_no_check():
    fitted = fit_points(*points(2, 0), MODELS)
    assert fitted.sound.all()
    assert np.isnan(fitted.left_out).all()


def test_false_ties_do_not_move_the_fit():
    source, target = points(100, 0)
    target[::5] += np.random.default_rng(0).uniform(3, 8, (20, 2))
    assert misses(fit_ties(source, target, MODELS), source, project(TILTED, source)).max() < 0.3
