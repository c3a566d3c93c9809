from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from sr_dask.imaging.accumulation import Accumulator
from sr_dask.imaging.blur import Blur, Psf
from sr_dask.imaging.filters import smooth
from sr_dask.imaging.sampling import interpolate, sample, spread

SHAPE = (23, 59)  # rows of several vectors, and a part of one


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype("float32")


def positions(margin, seed=1):
    unit = np.random.default_rng(seed).uniform(size=(2, 31, 37))
    return (margin + unit * (np.array(SHAPE[::-1])[:, None, None] - 2 * margin)).astype("float32")


def fused(xy, weight):
    accumulator = Accumulator(1, SHAPE)
    accumulator.add(xy, weight, weight[None])
    return accumulator.sums().stencil


def test_sampling_equals_its_plain_twin():
    image, xy = noise(1, *SHAPE), positions(1)
    plain = ndimage.map_coordinates(image[0], xy[::-1] - 0.5, order=2, prefilter=False)
    np.testing.assert_allclose(sample(image, xy)[0], plain, atol=1e-5)


def test_spreading_is_the_adjoint_of_sampling_even_across_the_border():
    image, xy, values = noise(2, *SHAPE), positions(-3), noise(2, 31, 37, seed=2)
    back = np.zeros_like(image)
    spread(values, xy, back)
    assert np.vdot(sample(image, xy), values) == pytest.approx(np.vdot(image, back), abs=1e-3)


def test_stencil_equals_sampling_weighting_and_spreading():
    image, xy, weight = noise(2, *SHAPE), positions(-3), np.abs(noise(31, 37))
    plain = np.zeros_like(image)
    spread(sample(image, xy) * weight, xy, plain)
    np.testing.assert_allclose(fused(xy, weight).apply(image), plain, atol=1e-5)


@pytest.mark.parametrize("bands", [1, 3, 5])
def test_accumulated_values_and_weights_equal_their_plain_twins(bands):
    accumulator = Accumulator(bands, SHAPE, least_area=50)
    values, weights = np.zeros((bands, *SHAPE), "float32"), np.zeros((2, *SHAPE))
    for seed in range(19):
        xy, weight = positions(1, seed), np.abs(noise(31, 37, seed=seed))
        own = noise(bands, 31, 37, seed=seed + 100)
        accumulator.add(xy, weight, own)
        spread(own * weight, xy, values)
        across, down = np.diff(xy, axis=2)[:, :-1], np.diff(xy, axis=1)[:, :, :-1]
        area = np.pad(np.abs(across[0] * down[1] - across[1] * down[0]), (0, 1), "edge")
        parts = weight, weight**2 / np.maximum(area, 50)
        for plane, part in zip(weights, parts, strict=True):
            np.add.at(plane, tuple(xy[::-1].astype(int)), part)
    np.testing.assert_allclose(accumulator.sums().values, values, atol=1e-4)
    np.testing.assert_allclose(accumulator.sums().weights, weights, atol=1e-4)
    np.testing.assert_allclose(accumulator.sums().weights[1], weights[1], atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (5, 16), (9, 32), (7, 33), (11, 83)])
def test_separable_filters_equal_their_plain_twins_at_any_width(shape):
    image, taps = noise(2, *shape), np.array([0.1, 0.5, 0.2, -0.3, 0.4], "float32")
    plain = ndimage.convolve(image, np.outer(taps, taps)[None], mode="constant")
    np.testing.assert_allclose(Blur(taps).apply(image), plain, atol=1e-5)
    plain = ndimage.gaussian_filter(image, 2.0, radius=5, axes=(1, 2))
    np.testing.assert_allclose(smooth(image, 2.0), plain, atol=1e-5)


def test_vector_kernels_use_nothing_beyond_their_arrays():
    def walled(values):
        room = np.full(values.size + 400, np.nan, "float32")
        room[200:-200] = values.ravel()
        return room[200:-200].reshape(values.shape)

    image, xy = walled(noise(1, *SHAPE)), positions(-3)
    stencil = fused(xy, np.abs(noise(31, 37)))
    stencil = replace(stencil, entries=walled(stencil.entries))
    for found in (stencil.apply(image), smooth(image, 3.0), sample(image, xy)):
        assert np.isfinite(found).all()


def test_stencil_is_symmetric_and_below_its_row_sums():
    stencil = fused(positions(-3), np.abs(noise(31, 37)))
    a, b = noise(1, *SHAPE, seed=3), noise(1, *SHAPE, seed=4)
    assert np.vdot(stencil.apply(a), b) == pytest.approx(np.vdot(a, stencil.apply(b)), abs=1e-3)
    assert 0 < np.vdot(a, stencil.apply(a)) < np.vdot(a, stencil.row_sums() * a)


@pytest.mark.parametrize(
    "psf", [Psf(0.0), Psf(0.6), Psf(0.0, np.triu(np.ones((4, 5)))[:, ::-1], 0.5)]
)
@pytest.mark.parametrize("pixel_size", [1, 1.5, 3])
def test_blur_passes_the_adjoint_test_and_keeps_a_flat_field(psf, pixel_size):
    blur, a, b = psf.on_grid(pixel_size), noise(2, *SHAPE), noise(2, *SHAPE, seed=5)
    assert np.vdot(blur.apply(a), b) == pytest.approx(np.vdot(a, blur.adjoint(b)), abs=2e-3)
    assert blur.apply(np.ones((1, 41, 41), "float32"))[0, 20, 20] == pytest.approx(1, abs=1e-5)


def test_blur_and_sampling_give_the_stated_mtf_at_nyquist():
    x = np.arange(128) + 0.5
    ground = np.cos(np.pi * (x - 64) / 4) * np.sinc(1 / 8)  # as means over output pixels
    blurred = Psf.from_mtf(0.3).on_grid(4).apply(np.tile(ground, (1, 64, 1)).astype("float32"))
    crest = sample(blurred, np.array([64, 32], "float32").reshape(2, 1, 1))
    assert crest.item() == pytest.approx(0.3, abs=0.01)


def test_bicubic_interpolation_is_exact_on_a_parabola():
    y, x = np.indices(SHAPE) + 0.5
    xy = positions(2)
    found = interpolate((x * x / 50 - x * y / 20)[None].astype("float32"), xy)[0]
    np.testing.assert_allclose(found, xy[0] ** 2 / 50 - xy[0] * xy[1] / 20, atol=1e-3)
