"""The results of Huby et al. (2015). docs/paper.md explains where ours differ."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import SCENE, given, ideal_cube, rms, spiral
from scipy import optimize

import vip_qacits as vq

MANUAL = Path(__file__).parents[2] / "docs/paper.md"
KECK, BENCH = vq.get_system("huby2015_keck"), vq.get_system("yacadire")
TABLE = {
    (0, 0, 1.0): (1.08, 0, 0.94, 0, 0.07, 0),
    (0.24, 0.24, 1.0): (0.93, -0.04, 0.88, -0.10, 0.04, 0.06),
    (0.24, 0.35, 1.0): (0.90, -0.04, 0.79, -0.10, 0.11, 0.05),
    (0.24, 0.24, 0.8): (0.75, -0.05, 0.70, -0.13, 0.05, 0.08),
    (0.24, 0.35, 0.8): (0.68, -0.05, 0.56, -0.11, 0.12, 0.06),
}


@pytest.mark.parametrize("geometry", TABLE)
def test_the_table_of_slopes(geometry):
    ours = vq.calibrate(vq.VortexSystem.annular(*geometry))
    betas, printed = np.array([ours.beta_whole, ours.beta_inner, ours.beta_outer]), np.array(TABLE[geometry][::2])
    # Beta depends on the range fitted, which the paper does not give. The outer zone's is small, so its limit is too.
    np.testing.assert_array_less(abs(betas - printed), (0.06, 0.06, 0.025))
    gammas = [ours.gamma_whole, ours.gamma_inner, ours.gamma_outer]
    np.testing.assert_allclose(gammas, TABLE[geometry][1::2], atol=0.022 if geometry[2] == 1 else 0.01)
    row = "| {:g}, {:g} to {:g} |".format(*geometry)
    (line,) = (line for line in MANUAL.read_text("utf-8").splitlines() if line.startswith(row))
    theirs, published = np.array(re.findall(r"(\S+) / (\S+)", line), float).T
    assert tuple(theirs) == TABLE[geometry]
    np.testing.assert_allclose(np.c_[betas, gammas].ravel(), published, atol=0.001)


def test_an_obstruction_reverses_the_gradient_at_small_tilt():
    tilts = [(0.05, 0), (0.2, 0), (0.4, 0)]
    clear, obstructed = (
        vq.measure_asymmetry(ideal_cube(s, tilts), s, **given(s))["whole"][:, 0] for s in (BENCH, KECK)
    )
    assert np.sign(clear).tolist() == [1, 1, 1]
    assert np.sign(obstructed).tolist() == [-1, -1, 1]


def test_an_obstruction_leaks_its_own_area_on_axis():
    leak = vq.VortexSystem.annular(0.24, 0.24, 1).transmission([0], sampling=1, aperture=np.inf)[1, 0]
    assert leak == pytest.approx(0.24**2, rel=0.03)


def test_the_dual_estimators_bias():
    tilts = np.linspace(0.02, 0.2, 10)
    found = vq.estimate_centering(ideal_cube(KECK, np.c_[tilts, 0 * tilts]), KECK, method="dual", **given(KECK))
    bias = found.tilt[:, 0] / tilts - 1
    assert abs(bias).mean() < 0.03
    assert abs(bias[tilts < 0.15]).max() < 0.03
    # The cubic terms of the paper's own table leave this much at 0.2.
    assert bias[-1] == pytest.approx((0.56 / -0.11 + 0.12 / 0.06) / 2 * 0.2**2, abs=0.01)
    assert found.good.all()


@pytest.fixture(scope="module")
def snapshots():
    """For each wavefront error: 2-D errors of `dual` and `fit`, and the error of `dual`'s amplitude."""
    tilts, found = np.c_[np.random.default_rng(0).uniform(0, 0.2, 300), np.zeros(300)], {}
    for level in (np.inf, 70, 14):
        conditions = vq.Conditions(varying_wfe=1 / level, correlation_frames=0, flux=1)
        cube = vq.simulate_sequence(KECK, 300, conditions, tilt=tilts, seed=5, **SCENE).cube
        dual = vq.estimate_centering(cube, KECK, method="dual", **given(KECK)).tilt
        fit = np.nan if level == np.inf else vq.estimate_centering(cube, KECK, **given(KECK)).tilt
        found[level] = dual, rms(dual - tilts), rms(fit - tilts), np.std(np.hypot(*dual.T) - tilts[:, 0])
    return found


@pytest.mark.filterwarnings("ignore::vip_qacits.QacitsWarning")
@pytest.mark.slow
class TestSnapshots:
    def test_precision_of_the_dual_estimator(self, snapshots):
        assert snapshots[70][3] == pytest.approx(1e-2, rel=0.2)
        assert snapshots[14][3] == pytest.approx(5e-2, rel=0.25)

    def test_the_error_is_linear_in_the_wavefront_error(self, snapshots):
        small, large = (rms(snapshots[level][0] - snapshots[np.inf][0]) for level in (70, 14))
        assert np.log(large / small) / np.log(5) == pytest.approx(1, abs=0.1)

    @pytest.mark.parametrize(("level", "gain"), [(70, 1.8), (14, 1.2)])
    def test_the_fit_beats_the_dual_estimator(self, snapshots, level, gain):
        assert snapshots[level][1] / snapshots[level][2] > gain


def test_the_bench():
    tilts = spiral(0.5, 10)
    found = vq.estimate_centering(ideal_cube(BENCH, tilts), BENCH, method="cubic", **given(BENCH))
    assert abs(found.tilt - tilts).max() < 0.02
    assert found.good.all()
    half = optimize.brentq(lambda x: BENCH.transmission([x], sampling=1, aperture=np.inf)[1, 0] - 0.5, 0.5, 1.5)
    assert half == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize(("mask", "alpha", "tolerance"), [("vortex", 1, 0.05), ("fqpm", 4, 0.5)])
def test_the_cross_term(mask, alpha, tolerance):
    system = vq.VortexSystem.annular(0, 0, 0.95, mask=mask)
    tilts = np.stack(np.meshgrid(*[np.linspace(0, 0.3, 4)] * 2), axis=-1).reshape(-1, 2)
    found = vq.measure_asymmetry(ideal_cube(system, tilts), system, zones=vq.Zones(radius=2), **given(system))["whole"]
    x, y = tilts.T
    cubic, cross = np.linalg.lstsq(np.c_[x**3, x * y**2], found[:, 0], rcond=None)[0]
    assert cross / cubic == pytest.approx(alpha, abs=tolerance)
