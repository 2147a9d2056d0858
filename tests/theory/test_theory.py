import hcipy
import numpy as np
import pytest
from scipy import special

import vip_qacits as vq
from vip_qacits import theory

H, R = 0.5, np.sqrt(0.5)
# The paper's tables, as {entering mode: {leaving mode: amount}}.
PRINTED = {
    2: {
        2: {2: H, 3: H * 1j},
        3: {2: H * 1j, 3: -H},
        4: {5: R * 1j, 6: R},
        5: {4: R * 1j},
        6: {4: R},
        7: {7: -H, 8: H * 1j, 9: H, 10: -H * 1j},
        8: {7: H * 1j, 8: H, 9: H * 1j, 10: H},
    },
    4: {5: {5: -H, 6: H * 1j}, 6: {5: H * 1j, 6: H}, 7: {9: -H, 10: H * 1j}, 8: {9: H * 1j, 10: H}},
}


@pytest.mark.parametrize("charge", [2, 4])
def test_both_printed_tables(charge):
    expected = np.zeros((8, 10), complex)
    for mode, row in PRINTED[charge].items():
        expected[mode - 1, np.array(list(row)) - 1] = list(row.values())
    np.testing.assert_allclose(theory.conversion_table(charge), expected, atol=1e-12)


@pytest.fixture(scope="module")
def modes():
    grid = hcipy.make_pupil_grid(384, 4)
    return {j: hcipy.evaluate_supersampled(hcipy.zernike_noll(j, 2), grid, 4) for j in (1, 3, 4, 7, 12, 22, 29)}


@pytest.mark.slow
@pytest.mark.parametrize("charge", [2, -2, 4, 6])
def test_converted_modes_agree_with_hcipy_inside_and_outside_the_pupil(modes, charge):
    grid = modes[1].grid
    vortex, (r, theta) = hcipy.VortexCoronagraph(grid, charge), grid.as_("polar").coords
    smooth = (abs(r - 1) > 0.15) & (r < 1.8)
    for mode, entering in modes.items():
        theirs = vortex(hcipy.Wavefront(entering)).electric_field
        assert abs(theory.converted_zernike(mode, r, theta, charge) - theirs)[smooth].max() < 0.04


def test_the_table_is_the_field_inside_the_pupil(rng):
    r, theta = rng.random(50), rng.uniform(0, 7, 50)
    table = theory.conversion_table(6, 40)
    modes = np.array([theory.converted_zernike(j + 1, r, theta, 0) for j in range(table.shape[1])])
    np.testing.assert_allclose(
        table @ modes, [theory.converted_zernike(j + 1, r, theta, 6) for j in range(40)], atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("obstruction", [0, 0.4])
def test_the_lyot_field_agrees_with_hcipy_to_third_order(obstruction):
    grid, tilt = hcipy.make_pupil_grid(512, 2), np.array([0.06, -0.04])
    pupil = hcipy.evaluate_supersampled(hcipy.make_obstructed_circular_aperture(2, obstruction), grid, 4)
    vortex, (r, theta) = hcipy.VortexCoronagraph(grid, 2), grid.as_("polar").coords
    smooth = (r > obstruction + 0.08) & (r < 0.9)

    def orders(field):
        """The first and second differences in the tilt, which are free of the edges' errors."""
        ahead, centred, behind = (np.asarray(field(sign * tilt))[smooth] for sign in (1, 0, -1))
        return centred, ahead - behind, ahead + behind - 2 * centred

    ours = orders(lambda t: theory.lyot_field(r, theta, t, obstruction))
    theirs = orders(lambda t: vortex(hcipy.Wavefront(pupil * np.exp(1j * np.pi * (grid.points @ t)))).electric_field)
    assert abs(ours[0] - theirs[0]).max() < 0.01
    for mine, other in zip(ours[1:], theirs[1:]):
        assert abs(mine - other).max() < 0.03 * abs(other).max()


@pytest.mark.parametrize("geometry", [(0, 0, 0.95), (0.24, 0.24, 0.95), (0.24, 0.35, 0.8)])
def test_the_detector_image_agrees_with_propagation(geometry):
    y, x = (np.indices((49, 49)) - 24) / 4
    theirs = vq.VortexSystem.annular(*geometry, pupil_pixels=256).image((0.06, 0.03), sampling=4, size=49) * 16
    ours = theory.detector_image(x, y, (0.06, 0.03), *geometry)
    assert abs(ours - theirs).max() < 0.03 * theirs.max()
    assert (
        abs((ours - ours[::-1, ::-1]) - (theirs - theirs[::-1, ::-1])).max() < 0.04 * abs(ours - ours[::-1, ::-1]).max()
    )


def test_beta_from_its_integral_is_the_asymmetry_of_the_image():
    y, x = (np.indices((300, 300)) - 149.5) / 50
    u = np.pi * np.hypot(x, y)
    image, airy = theory.detector_image(x, y, (0.01, 0)), np.pi * (special.j1(u) / u) ** 2
    measured = (image * np.sign(x))[u < 3 * np.pi].sum() / airy[u < 3 * np.pi].sum() / 0.01**3
    assert theory.beta(3) == pytest.approx(measured, rel=0.005)


@pytest.mark.slow
def test_transmission_is_over_eight_and_not_over_six():
    system = vq.VortexSystem.annular(0, 0, 1, pupil_pixels=512)
    floor, near, far = system.transmission([0, 0.1, 0.2], sampling=1, aperture=np.inf)[1]
    assert near - floor == pytest.approx(theory.small_tilt_transmission(0.1), rel=0.02)
    assert far - floor == pytest.approx(theory.small_tilt_transmission(0.2), rel=0.05)


def test_the_cubic_estimator_inverts_the_law(rng):
    tilts = np.r_[rng.normal(0, 0.2, (50, 2)), [[0, 0], [0, -0.3]]]
    np.testing.assert_allclose(theory.cubic_tilt(theory.asymmetry(tilts, 0.9), 0.9), tilts, atol=1e-12)
    assert theory.asymmetry((1, 2), 1, gamma=-1, alpha=4).tolist() == [1 + 16 - 1, 8 + 8 - 2]


def test_an_odd_charge_is_refused():
    with pytest.raises(ValueError, match="even"):
        theory.conversion_table(3)
