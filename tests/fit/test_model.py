"""The fit's model of the image: against propagation on the fine grid, and its derivatives against differences."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import vip_qacits as vq
from vip_qacits.fit.model._coronagraph import LYOT_MODES, coronagraph_of
from vip_qacits.fit.model._long_exposure import Fields
from vip_qacits.fit.model._parameters import AFTER_MASK, BEFORE_MASK, DISPERSION, LEAK, OBSTRUCTION, STOP, Instrument
from vip_qacits.fit.model._templates import (
    BLURRED,
    HALO,
    HALO_WIDTHS,
    IMAGE,
    JITTER,
    JITTER_WIDTHS,
    MASKED,
    MOVED_X,
    MOVED_Y,
    TEMPLATES,
    UNOCCULTED,
    table_weights,
)
from vip_qacits.optics._lyot_stop import STOP_TERMS
from vip_qacits.optics._optics import optical_train

CENTRE = np.array([0.1, -0.05])  # lambda/D: the tilt about which images are tabulated
TILTS = np.array([[0.1, -0.05], [0.25, 0.13], [-0.4, 0.3]])
# The weights that make a sharp star, and a star with jitter, from the table.
WEIGHTS = table_weights(np.array([[0.08, 0.12]]), [(0, 0, 0), (0.25, 0, 0)])[0]


def star_at(tilt, jitter=0):
    """The weights that make a star at this tilt from the table."""
    return table_weights(np.array([tilt - CENTRE]), [(jitter, 0, 0)])[0, 0]


@cache
def train_of(name):
    return optical_train(vq.get_system(name, leakage=0))


class Scene:
    """A preset with so many radians `rms` of aberration before its mask, seen on a disc of points."""

    def __init__(self, name, rms):
        self.train = train_of(name)
        self.coronagraph = coronagraph_of(self.train)
        self.axis = np.arange(-8, 9) * self.coronagraph.step
        grid = np.stack(np.meshgrid(self.axis, self.axis), axis=-1)
        self.disc = np.linalg.norm(grid, axis=-1) < 8.5 * self.coronagraph.step
        self.points = grid[self.disc]

        self.instrument = Instrument.ideal(self.coronagraph)
        rng = np.random.default_rng(0)
        spectrum = self.coronagraph.mode_rms[BEFORE_MASK]
        # The draw is on the nodes, since rounding decides the signs of the modes, and mixes those of equal power.
        nodes = self.coronagraph.entrance
        white = np.linalg.cholesky(nodes.overlaps + 1e-6 * np.eye(len(nodes.xy))) @ rng.normal(size=len(nodes.xy))
        before = white @ self.coronagraph.modes[:, BEFORE_MASK] * spectrum
        self.instrument.terms[BEFORE_MASK] = rms * before / np.linalg.norm(before)
        at_nodes = self.coronagraph.modes[:, BEFORE_MASK] @ self.instrument.terms[BEFORE_MASK]
        self.phase = np.zeros(self.train.pupil.shape)
        self.phase[self.train.entrance != 0] = self.coronagraph.entrance.to_pixels @ at_nodes

        # Derivatives are taken where no term is zero, since some vanish there.
        self.terms = self.instrument.terms.copy()
        after = (rng.normal(size=len(spectrum)) * spectrum)[:LYOT_MODES]
        self.terms[AFTER_MASK] = 0.2 * after / np.linalg.norm(after)
        self.terms[DISPERSION] = 0.3, -0.2
        self.terms[LEAK] = 0.02, -0.03

    def fields(self, terms=None, shift=(0, 0), broadband=True):
        instrument = self.instrument if terms is None else replace(self.instrument, terms=terms)
        return Fields(instrument, self.points - shift, CENTRE, broadband)

    def propagated(self, tilt, masked=True, **changes):
        """The image from Fourier transforms of the whole pupil, which know nothing of nodes, modes or tables."""
        train = replace(self.train, **changes)
        return train.brightness(np.array([tilt]), self.axis, self.axis, self.phase[None], masked)[self.disc]

    def difference(self, term, step):
        change = step * np.eye(len(self.terms))[term]
        above, below = (self.fields(self.terms + way * change).point_source() for way in (1, -1))
        return WEIGHTS @ (above - below) / (2 * step)


@pytest.fixture(params=["naco_lp", "miri_f1140c"])
def preset(request):
    return request.param


@pytest.fixture
def scene(preset):
    return Scene(preset, 0.5)


@pytest.fixture
def calm(preset):
    """The same preset with little aberration, which the nodes resolve in full."""
    return Scene(preset, 0.03)


def assert_close(found, expected, share):
    """The largest difference is under this share of the largest value."""
    assert abs(found - expected).max() < share * abs(expected).max()


def test_the_terms_are_radians_rms_without_a_tilt(scene):
    weights = scene.train.pupil
    assert np.sqrt(np.average(scene.phase**2, weights=weights)) == pytest.approx(0.5, rel=0.01)
    for plane in (1, scene.train.axis, scene.train.axis[:, None]):
        assert abs(np.average(scene.phase * plane, weights=weights)) < 1e-4


def test_a_star_is_as_propagated(calm):
    for tilt, images in zip(TILTS, calm.fields().templates().at(TILTS)):
        assert_close(images[JITTER.start], calm.propagated(tilt), 0.005)
        assert_close(images[UNOCCULTED], calm.propagated(tilt, masked=False), 0.03)  # the model's has some jitter


def test_a_star_with_half_a_radian_of_aberration_is_as_propagated(scene):
    for tilt, images in zip(TILTS, scene.fields().templates().at(TILTS)):
        assert_close(images[JITTER.start], scene.propagated(tilt), 0.08)


def test_an_aberration_after_the_mask_is_as_propagated(calm):
    coronagraph = calm.coronagraph
    terms = calm.instrument.terms.copy()
    terms[AFTER_MASK] = calm.terms[AFTER_MASK]
    grid = np.stack(np.meshgrid(calm.train.axis, calm.train.axis), axis=-1)
    clear = calm.train.stop > 0
    phase = np.zeros(clear.shape)
    phase[clear] = coronagraph.lyot.interpolation(grid[clear]) @ coronagraph.lyot_modes @ terms[AFTER_MASK]
    entering = calm.train.entrance * np.exp(1j * (calm.phase + 2 * np.pi * grid @ TILTS[1]))
    transform = np.exp(-2j * np.pi * np.outer(calm.axis, calm.train.axis)) * calm.train.step
    expected = sum(
        share * abs(transform @ (field * calm.train.stop * np.exp(1j * phase)) @ transform.T) ** 2 / calm.train.area
        for field, share in calm.train.lyot_fields(entering)
    )
    found = star_at(TILTS[1]) @ calm.fields(terms, broadband=False).point_source()
    effect = expected[calm.disc] - calm.propagated(TILTS[1], bandwidth=0)
    assert abs(found - expected[calm.disc]).max() < 0.2 * abs(effect).max()


def test_jitter_is_a_mean_of_propagated_stars(calm):
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    offsets = JITTER_WIDTHS[1] * np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    images = [calm.propagated(TILTS[1] + offset, bandwidth=0) for offset in offsets]
    expected = np.average(images, axis=0, weights=np.outer(weights, weights).ravel())
    found = star_at(TILTS[1], JITTER_WIDTHS[1]) @ calm.fields(broadband=False).point_source()
    assert_close(found, expected, 0.005)


def test_a_companion_is_as_propagated(calm):
    places = np.array([[2.0, 0.5], [-1.5, 3.5]])
    for place, found in zip(places, calm.fields().sources(places)):
        assert_close(found, calm.propagated(CENTRE + place, bandwidth=0), 0.02)


@pytest.mark.parametrize(
    ("terms", "step"), [(BEFORE_MASK, 0.01), (AFTER_MASK, 0.01), (DISPERSION, 0.03)], ids=["before", "after", "colour"]
)
def test_derivatives_by_the_wavefront(scene, terms, step):
    found = scene.fields(scene.terms).derivatives(WEIGHTS).terms
    for term in sorted({terms.start, terms.start + 1, (terms.start + terms.stop) // 2, terms.stop - 1}):
        assert_close(found[:, term], scene.difference(term, step), 0.005)


def test_derivatives_by_the_stop_and_the_leak(scene):
    """The stop's are from the star's main functions alone, so they are less exact."""
    found = scene.fields(scene.terms).derivatives(WEIGHTS).terms
    for term, name in enumerate(STOP_TERMS, STOP.start):
        step = 0.4 if name == "angle" else 1e-3  # a smaller turn of a nearly round stop is lost in rounding
        assert_close(found[:, term], scene.difference(term, step), 0.03)
    assert_close(found[:, OBSTRUCTION], scene.difference(OBSTRUCTION, 1e-3), 0.03)
    for term in range(LEAK.start, LEAK.stop):
        expected = scene.difference(term, 0.01)
        np.testing.assert_allclose(found[:, term], expected, rtol=0, atol=0.005 * abs(expected).max())


def test_a_halo_is_a_mean_of_point_sources(calm):
    """The halo's light comes from its coherence, and not from a table of stars."""
    offsets = np.stack(np.meshgrid(*[np.arange(-7, 8) / 2] * 2), axis=-1).reshape(-1, 2)
    weights = np.exp(-np.sum(offsets**2, axis=1) / HALO_WIDTHS[0] ** 2 / 2)
    expected = np.average(calm.fields().sources(offsets + TILTS[1] - CENTRE), axis=0, weights=weights)
    assert_close(calm.fields().templates().at(TILTS[1:2])[0, HALO.start], expected, 0.04)  # it is linear in the tilt


@pytest.mark.parametrize("name", ["outer", "inner", "outer_cos6", "x", "y"])
def test_a_changed_stop_is_as_propagated(calm, name):
    """The slopes give the change that a stop which is drawn anew makes, at the same flux through it."""
    step = 0.003 * (np.array(STOP_TERMS) == name)
    found = []
    expected = []
    for change in (step, -step):
        terms = calm.instrument.terms.copy()
        terms[STOP] = change
        found.append(star_at(CENTRE) @ calm.fields(terms).point_source())
        stop = calm.coronagraph.stop.redrawn(change)
        passed, described = (np.sum(abs(calm.train.entrance * mask) ** 2) for mask in (stop, calm.train.stop))
        expected.append(calm.propagated(CENTRE, stop=stop) * described / passed)
    assert_close(np.subtract(*found), np.subtract(*expected), 0.1)  # the slopes leave out pixels that hardly change


def test_a_stop_that_is_far_from_its_description_is_as_propagated(calm):
    terms = calm.instrument.terms.copy()
    terms[STOP] = [{"outer": -0.04, "inner": 0.03, "x": 0.02, "angle": 3}.get(name, 0) for name in STOP_TERMS]
    found = star_at(CENTRE) @ Fields(calm.instrument.with_terms(terms), calm.points, CENTRE).point_source()
    stop = calm.coronagraph.stop.redrawn(terms[STOP])
    passed, described = (np.sum(abs(calm.train.entrance * mask) ** 2) for mask in (stop, calm.train.stop))
    assert_close(found, calm.propagated(CENTRE, stop=stop) * described / passed, 0.01)


def test_a_larger_obstruction_is_as_a_system_that_has_one():
    def train(obstruction):
        return optical_train(vq.VortexSystem.annular(obstruction, lyot_inner=0.35, lyot_outer=0.85))

    scene = Scene("huby2015_keck", 0)
    ideal = Instrument.ideal(coronagraph_of(train(0.25)))
    found = []
    expected = []
    for change in (0.01, -0.01):
        terms = ideal.terms.copy()
        terms[OBSTRUCTION] = change
        images = Fields(ideal.with_terms(terms), scene.points, CENTRE).point_source()
        found.append(star_at(CENTRE) @ images)
        other = train(0.25 + change)
        image = other.brightness(CENTRE[None], scene.axis, scene.axis)[scene.disc]
        expected.append(image * other.area / ideal.coronagraph.train.area)
    assert_close(np.subtract(*found), np.subtract(*expected), 0.05)


@pytest.mark.parametrize("axis", [0, 1])
def test_derivatives_by_the_tilt(scene, axis):
    templates = scene.fields(scene.terms).templates()
    step = 1e-3 * np.eye(2)[axis]
    expected = (templates.at(TILTS + step) - templates.at(TILTS - step)) / 2e-3
    for template, amplitudes in enumerate(np.eye(TEMPLATES)):
        found = templates.by_tilt(np.tile(amplitudes, (len(TILTS), 1)), TILTS)[axis]
        np.testing.assert_allclose(found, expected[:, template], rtol=0, atol=1e-4 * abs(expected).max())


def test_derivatives_by_the_images_position(scene):
    step = 0.02
    table = WEIGHTS @ scene.fields(scene.terms).templates().table[:, MASKED]
    laplacian = 0
    for kind, shift in zip((MOVED_X, MOVED_Y), step * np.eye(2)):
        above, below = (WEIGHTS @ scene.fields(scene.terms, way * shift).point_source() for way in (1, -1))
        assert_close(table[kind], (above - below) / (2 * step), 0.005)
        laplacian += (above + below - 2 * table[IMAGE]) / step**2
    assert_close(table[BLURRED], laplacian / 2, 0.01)
