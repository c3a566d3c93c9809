"""The papers' claims, by the scripts' own experiments on small grounds."""

from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.scenes import ground

pytestmark = pytest.mark.slow

SCRIPTS = Path(__file__).resolve().parents[3] / "workflows" / "papers"


@pytest.fixture
def lab(client, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    shared = import_module("bench")
    scripts = {
        path.stem.partition("_")[0]: import_module(path.stem) for path in SCRIPTS.glob("*_*.py")
    }
    return SimpleNamespace(**vars(shared), **scripts, bench=shared.Bench(client, tmp_path))


def test_ibp_settles_within_ten_iterations_and_beats_the_average(lab):
    burst = lab.simulate(ground((40, 40)), 10, noise=10)
    images, _ = lab.irani.noisy_frames(lab.bench, burst, (10, 30))
    moved = lab.rmse(images["ibp 10"], images["average"])
    assert lab.rmse(images["ibp 30"], images["ibp 10"]) < 0.3 * moved
    errors = {name: lab.rmse(image, burst.truth(2)) for name, image in images.items()}
    assert errors["ibp 10"] < 0.9 * errors["average"]


def test_ibp_deblurs_from_an_arbitrary_start(lab):
    sharp, other = ground((16, 16)), ground((16, 16), seed=1)
    images = lab.irani.deblurring(sharp, lab.irani.KERNELS["peaked"], other, 100)
    assert lab.rmse(images["from that start"], sharp) < 0.5 * lab.rmse(images["blurred 7x7"], sharp)


def test_a_point_and_an_edge_show_the_blur(lab):
    assert lab.irani.measured_blurs(lab.bench, 0.6) == pytest.approx(
        {"point": 0.6, "edge": 0.6}, abs=0.03
    )


def test_l2_leaves_a_ghost_of_the_alpaca_and_btv_does_not(lab, data):
    _, shares = lab.farsiu.ghosts(lab.bench, data / "classic-sequences" / "alpaca.avi", 1)
    assert shares["L2"] > 0.7
    assert max(abs(shares["btv"]), abs(shares["btv-fast"])) < 0.3


def test_btv_at_x4_sharpens_what_bicubic_blurs(lab):
    burst = lab.simulate(ground((28, 28)), 16, noise=2)
    paths, known = lab.bench.write("in", burst.frames), {"scale": 4, "blur": lab.OPTICS, "noise": 2}
    plain, *robust = (
        lab.psnr(lab.bench.image(paths, method=name, **known), burst.truth(4))
        for name in ("bicubic", "btv", "btv-fast")
    )
    assert min(robust) > plain + 2


def test_joint_demosaicing_beats_demosaicing_first(lab):
    burst = lab.simulate(ground((32, 32), bands=3), 8, lab.farsiu.NOISE)
    scores = {n: lab.psnr(i, burst.truth(2)) for n, i in lab.farsiu.bayer(lab.bench, burst).items()}
    assert scores.pop("color") > max(scores.values()) + 0.5


@pytest.mark.parametrize(("bands", "cfa"), [(1, None), (3, "RGGB")])
def test_the_smoother_beats_the_causal_filter_which_beats_bicubic(lab, bands, cfa):
    found = lab.farsiu.moving(lab.bench, "film", ground((48, 48), bands=bands), 8, cfa)
    plain, causal, smoother = (
        lab.psnr(found[name], found["truth"]) for name in ("bicubic", "causal", "smoother")
    )
    assert smoother > causal + 0.2 > plain + 1


def test_constrained_motion_has_the_least_error(lab):
    burst = lab.simulate(ground((32, 32)), 10, noise=25, degrees=0)
    errors = lab.farsiu.motion_errors(lab.bench, "in", burst)
    assert errors["constrained"] < min(errors["anchored"], errors["progressive"])


def test_cma_gains_on_one_and_two_bits_and_less_on_eight(lab, data):
    image = lab.block_mean(lab.still(data, "3.2.25", 512), 2)
    one, two, eight = (lab.kara.blind(lab.bench, image, bits, 0)[1] for bits in (1, 2, 8))
    assert one["cma"] > one["average"] > 0
    assert min(one["cma"], two["cma"]) > max(eight["cma"], 0)


def test_mrf_beats_interpolation_and_line_fields_help_on_flat_blocks(lab):
    truth = lab.rajan.blocks(96)
    images = lab.rajan.restorations(lab.bench, "blocks", truth)
    errors = {name: lab.rajan.error(image, truth) for name, image in images.items()}
    plain = min(errors["zero-order hold"], errors["cubic spline"])
    assert max(errors["descent"], errors["descent, blurs measured"]) < 0.9 * plain
    assert max(errors["gnc"], errors["annealing"]) < 0.9 * errors["descent"]


def test_ml_breaks_into_noise_with_zoom_and_the_priors_do_not(lab):
    found = lab.capel.zooming(
        lab.bench, lab.simulate(ground((28, 28)), 10, lab.capel.NOISE), (1, 3)
    )
    low, high = ({n: lab.rmse(i, found[s]["truth"]) for n, i in found[s].items()} for s in (1, 3))
    assert low["ml"] < low["median"]
    assert high["ml"] > 1.5 * high["median"]
    assert max(high[prior] for prior in lab.capel.PRIORS) < high["median"]
    edges = {p: lab.capel.sharpness(found[3][p], found[3]["truth"]) for p in lab.capel.PRIORS}
    assert max(edges, key=edges.get) == "huber"


@pytest.mark.parametrize(("name", "limit"), [("graf", 2), ("leuven", 0.5)])
def test_homographies_match_the_reference_matrices(lab, data, name, limit):
    options = {"local_motion": False, "noise": 2, "blur": 0.4, "strength": 1}
    assert (
        np.max(lab.capel.transfer_errors(lab.bench, data / "homographies" / name, **options))
        < limit
    )
