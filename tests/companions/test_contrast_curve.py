"""`contrast_curve` against its definition, with VIP's own PCA and companions from other propagators."""

import dataclasses
import tracemalloc

import astropy.units as u
import hcipy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import SAMPLES
from matplotlib.figure import Figure
from photutils.aperture import CircularAperture, aperture_photometry
from scipy import stats
from vip_hci.metrics import significance
from vip_hci.preproc import cube_derotate
from vip_hci.psfsub import median_sub, nmf, pca, pca_annular

import vip_qacits as vq
from vip_qacits.companions._exposures import edge_transmission

FAST = dict(imlib="skimage", interpolation="bicubic")
FWHM = 4.2
slow = pytest.mark.slow


def sums(image, separation, degrees, fwhm=FWHM):
    turns = np.radians(np.atleast_1d(degrees))
    places = len(image) // 2 + separation * np.c_[-np.sin(turns), np.cos(turns)]
    return np.array(aperture_photometry(image, CircularAperture(places, fwhm / 2))["aperture_sum"])


def curve_of(night, centering, separations=None, cube=None, **options):
    cube = night.cube if cube is None else cube
    return vq.contrast_curve(cube, centering, night.psf, night.angles, separations, **{"fwhm": FWHM} | options)


@slow
@pytest.mark.parametrize("method", ["ADI", "RDI"])
def test_noise_and_throughput_are_those_of_reducing_the_whole_cube(night, measured, method):
    library = vq.reference_library([(night.cube[::2], measured[::2])]) if method == "RDI" else None
    frames = slice(None) if library is None else slice(1, None, 2)
    cube, centering, angles = night.cube[frames].astype(float), measured[frames], night.angles[frames]

    def reduced(cube):
        if library is None:
            return pca(centering.recenter(cube), angles, ncomp=3, verbose=False, **FAST)
        return np.median(cube_derotate(vq.subtract_references(cube, centering, library, ncomp=3), angles, **FAST), 0)

    image = reduced(cube)
    star = centering.star_photometry(FWHM, night.psf)
    for row in vq.contrast_curve(cube, centering, night.psf, angles, [9, 12], fwhm=FWHM, ncomp=3, library=library):
        radius = row["separation"]
        count = int(2 * np.pi * radius / FWHM)
        rings = [sums(image, radius, (np.arange(count) + start / 4) * 360 / count) for start in range(4)]
        assert row["noise"] == pytest.approx(np.std(rings, axis=1, ddof=1).mean(), rel=0.06)
        faint = row["contrast"]
        signals = [
            sums(
                reduced(cube + faint * vq.companion_frames(centering, night.psf, angles, radius, at)) - image,
                radius,
                at,
            )
            for at in range(0, 360, 60)
        ]
        assert row["throughput"] == pytest.approx(np.mean(signals) / faint / star, rel=0.05)
        snr = row["contrast"] * star * row["throughput"] / row["noise"] / np.sqrt(1 + 1 / (count - 1))
        assert stats.norm.isf(stats.t.sf(snr, count - 2)) == pytest.approx(5, abs=0.03)
        assert significance(snr, radius, FWHM, verbose=False) == pytest.approx(5, abs=0.35)


@slow
@pytest.mark.parametrize("separation", [1.3, 2.5])
def test_companions_that_hcipy_propagates_have_that_throughput(night, measured, separation):
    system = vq.get_system("naco_lp")
    grid = hcipy.make_pupil_grid(64, system.pupil.grid.delta[0] * system.pupil.grid.dims[0])
    pupil, stop = (
        hcipy.make_linear_interpolator(mask, fill_value=0)(grid) for mask in (system.pupil, system.lyot_stop)
    )
    grid = grid.scaled(1 / system.diameter)
    vortices = [hcipy.VortexCoronagraph(grid, charge) for charge in (2, -2)]

    def image(offset, vortex_xy, masks):
        axes = [(np.arange(64) - centre) / night.sampling for centre in vortex_xy]
        camera = hcipy.FraunhoferPropagator(grid, hcipy.CartesianGrid(hcipy.SeparatedCoords(axes)))
        field = hcipy.Field(np.array(pupil) * np.exp(2j * np.pi * (grid.x * offset[0] + grid.y * offset[1])), grid)
        fields = [mask(hcipy.Wavefront(field)).electric_field * np.array(stop) for mask in masks]
        return np.mean([camera(hcipy.Wavefront(each)).intensity.shaped for each in fields], axis=0)

    psf = image((0, 0), (32, 32), [lambda wavefront: wavefront])
    scale = night.psf.sum() / psf.sum()
    steady = dataclasses.replace(measured, jitter=np.zeros(24), leak=np.full(24, np.nan), flux=np.full(24, np.nan))
    radius = separation * night.sampling
    (row,) = vq.contrast_curve(night.cube, steady, scale * psf, night.angles, radius, fwhm=FWHM, ncomp=2, system=system)

    def reduced(cube):
        return pca(steady.recenter(cube), night.angles, ncomp=2, verbose=False, **FAST)

    star = sums(scale * psf, 0, 0)[0]
    faint = row["contrast"]
    empty = reduced(night.cube.astype(float))
    signals = []
    for at in range(0, 360, 60):
        seen = np.radians(at - night.angles)
        offsets = steady.tilt + separation * np.c_[-np.sin(seen), np.cos(seen)]
        companion = np.array([image(offset, xy, vortices) for offset, xy in zip(offsets, steady.vortex_xy)])
        signals.append(sums(reduced(night.cube + faint * scale * companion) - empty, radius, at))
    assert row["throughput"] == pytest.approx(np.mean(signals) / faint / star, rel=0.05)


@pytest.mark.accuracy
def test_a_companion_from_another_simulator_at_the_limit_is_at_the_threshold(data):
    path = data / "companions/naco_companion.fits"
    cube, alone, psf = (fits.getdata(path, part).astype(float) for part in (0, "COMPANION", "PSF"))
    header, angles = fits.getheader(path), fits.getdata(path, "TRUTH")["angle"].astype(float)
    centering = vq.estimate_centering(cube - alone, "naco_lp")
    radius = header["SEP"] * header["SAMPLING"]
    (row,) = vq.contrast_curve(cube - alone, centering, psf, angles, radius, fwhm=FWHM, ncomp=1)
    at_limit = cube - alone + alone * row["contrast"] / header["CONTRAST"]
    images = [
        pca(centering.recenter(each), angles, ncomp=1, verbose=False, **FAST) for each in (at_limit, cube - alone)
    ]
    threshold = stats.t.isf(stats.norm.sf(5), 8) * np.sqrt(1 + 1 / 9)  # ten apertures
    assert row["confirmed"]
    assert sums(images[0] - images[1], radius, header["PA"])[0] / row["noise"] == pytest.approx(threshold, rel=0.25)


def signal_over_threshold(night, centering, row, reduce, factor=1, position_angles=(30, 150, 270)):
    """The mean signal of companions at a multiple of a row's limit, with the whole cube reduced again."""
    radius = row["separation"]
    count = int(2 * np.pi * radius / FWHM)
    image = reduce(centering.recenter(night.cube.astype(float)), night.angles)
    rings = [sums(image, radius, (np.arange(count) + start / 4) * 360 / count) for start in range(4)]
    student = stats.t.isf(stats.norm.sf(5), count - 2) * np.sqrt(1 + 1 / (count - 1))
    signals = []
    for at in position_angles:
        companion = factor * row["contrast"] * vq.companion_frames(centering, night.psf, night.angles, radius, at)
        signals.append(sums(reduce(centering.recenter(night.cube + companion), night.angles) - image, radius, at))
    return np.mean(signals) / (student * np.std(rings, axis=1, ddof=1).mean())


@slow
def test_every_limit_holds_for_brighter_companions_too_or_is_not_given(night, measured):
    with pytest.warns(vq.QacitsWarning, match="no limit"):
        curve = curve_of(night, measured, np.arange(4.3, 10), ncomp=5)
    assert np.isnan(curve["contrast"][0])
    assert not curve["confirmed"][0]

    by_default = curve_of(night, measured, curve["separation"])
    holding = np.array(curve["confirmed"])
    np.testing.assert_allclose(by_default["contrast"][holding], curve["contrast"][holding])
    innermost = by_default[by_default["confirmed"]][0]
    assert innermost["ncomp"] < 5

    def reduce(frames, angles):
        return pca(frames, angles, ncomp=int(innermost["ncomp"]), verbose=False, **FAST)

    assert signal_over_threshold(night, measured, innermost, reduce) == pytest.approx(1, abs=0.25)
    for factor in (3, 10):
        assert signal_over_threshold(night, measured, innermost, reduce, factor) > 0.9


ALGORITHMS = {
    "median": lambda frames, angles: median_sub(frames, angles, verbose=False, **FAST),
    "annular PCA": lambda frames, angles: pca_annular(
        frames, angles, fwhm=FWHM, asize=8, radius_int=8, ncomp=2, delta_rot=0.5, verbose=False, **FAST
    ),
    "NMF": lambda frames, angles: nmf(frames.clip(0), angles, ncomp=2, max_iter=20, verbose=False, **FAST),
}


@slow
@pytest.mark.filterwarnings("ignore::UserWarning:sklearn")
@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_companion_at_the_limit_of_one_of_vips_algorithms_is_at_its_threshold(night, measured, name):
    part = dataclasses.replace(night, cube=night.cube[::2], angles=night.angles[::2])
    (row,) = curve_of(part, measured[::2], 12, algo=ALGORITHMS[name], crop=40)

    def reduce(frames, angles):
        return ALGORITHMS[name](frames[:, 12:52, 12:52], angles)

    assert signal_over_threshold(part, measured[::2], row, reduce) == pytest.approx(1, abs=0.2)


@slow
@pytest.mark.filterwarnings("ignore:There is no limit")
def test_of_several_numbers_of_components_each_separation_takes_the_best(night, measured):
    each = [curve_of(night, measured, [6, 12, 24], ncomp=count)["contrast"] for count in (1, 6)]
    best = curve_of(night, measured, [6, 12, 24], ncomp=[1, 6])
    np.testing.assert_allclose(best["contrast"], np.nanmin(each, axis=0))
    assert list(best["ncomp"]) == [(1, 6)[index] for index in np.nanargmin(each, axis=0)]


@slow
def test_the_error_is_the_scatter_of_the_limit_between_draws_of_the_noise(night, measured, rng):
    noise = 3 * night.cube[:, 20:44, 20:44].std(axis=0).mean()
    curves = [curve_of(night, measured, [11, 13], rng.normal(night.cube, noise), ncomp=1, crop=33) for _ in range(12)]
    errors = np.mean([curve["contrast_err"] for curve in curves])
    assert 0.5 < np.std([curve["contrast"] for curve in curves], axis=0, ddof=1).mean() / errors < 1.3


def test_the_edges_of_four_quadrants_dim_a_source_as_the_optics_do():
    system = vq.get_system("naco_lp", mask="fqpm", mask_angle=20)
    turns = np.radians(20 + np.array([3, 8, 15, 25, 45]))
    offsets = 6 * np.c_[np.cos(turns), np.sin(turns)]
    peaks = np.array(
        [system.image(at, sampling=8, size=113)[*np.round(56 + 8 * at[::-1]).astype(int)] for at in offsets]
    )
    expected = edge_transmission(system, offsets)
    np.testing.assert_allclose(expected / expected[-1], peaks / peaks[-1], atol=0.06)


@slow
def test_a_long_night_is_binned_within_ten_times_its_memory(night, measured, rng):
    rows = np.repeat(np.arange(24), 60)
    cube = rng.normal(night.cube[rows], 50).astype("f4")
    expected = curve_of(night, measured, 13)["contrast"][0]
    tracemalloc.start()
    curve = vq.contrast_curve(cube, measured[rows], night.psf, night.angles[rows], 13, fwhm=FWHM)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * cube.nbytes
    assert curve["contrast"][0] == pytest.approx(expected, rel=0.2)


@slow
def test_a_saved_curve_carries_the_warnings_of_the_centering_and_its_own(night, measured, tmp_path):
    doubted = dataclasses.replace(measured, warnings=("The star may be off.",))
    with pytest.warns(vq.QacitsWarning, match="exposure_ratio"):
        curve_of(night, doubted, 25, exposure_ratio=10).write(tmp_path / "curve.ecsv")
    first, second = Table.read(tmp_path / "curve.ecsv").meta["warnings"]
    assert first == "The star may be off."
    assert "exposure_ratio" in second


@slow
def test_the_default_curve_with_a_known_companion_removed(night, measured):
    planet = (5 * night.sampling * 27.19 * u.mas, 60, 2e-3)
    curve = curve_of(night, measured, fwhm=None, companions=[planet])
    assert curve.meta["fwhm"] == pytest.approx(4.2, abs=0.25)
    assert (curve["separation"][0], curve["separation"][-1]) == pytest.approx((5, 28), abs=1)
    np.testing.assert_allclose(curve["separation_mas"], 27.19 * np.array(curve["separation"]))
    (removed,) = curve[curve["separation"] == 18]
    (alone,) = curve_of(night, measured, 18 * 27.19 * u.mas, fwhm=None, companions=[planet])
    assert removed["contrast"] == pytest.approx(alone["contrast"], rel=0.05)
    assert curve_of(night, measured, 18)["contrast"][0] > 2 * removed["contrast"]


@slow
def test_bad_frames_are_left_out_and_a_masked_core_has_no_limit(night, measured):
    centering = dataclasses.replace(measured, flags=np.arange(24) == 5)
    cube = np.where(np.hypot(*np.indices((64, 64)) - 32) < 6, np.nan, night.cube)
    intact = curve_of(night, centering, [5, 13], cube)
    cube[5] = 1e9
    curve = curve_of(night, centering, [5, 13], cube)
    assert np.isnan(curve["contrast"][0])
    assert not curve["confirmed"][0]
    assert curve["contrast"][1] == pytest.approx(intact["contrast"][1])
    assert curve["noise"][1] < 1.2 * curve_of(night, measured, 13)["noise"][0]


@slow
def test_input_that_has_no_curve(night, measured):
    for options, message in [
        (dict(separations=[450]), "450 \\* u.mas"),
        (dict(separations=[0.45]), "ring of apertures"),
        (dict(separations=[np.nan]), "ring of apertures"),
        (dict(separations=[]), "no value"),
        (dict(fwhm=40), "fwhm="),
        (dict(fwhm=0.11), "fwhm="),
        (dict(crop=9), "no room"),
        (dict(algo=median_sub, ncomp=3), "whole reduction"),
        (dict(algo=lambda frames, angles: frames), "final image"),
        (dict(companions=[(18, 60, 2e-3), (18.3, 61, 2e-3)]), "one place"),
        (dict(ncomp=22), "too few for ncomp"),
        (dict(companions=(18, 60, 2e-3)), "must be a list"),
        (dict(companions=[(18, 60, 7.5)]), "flux ratio"),
        (dict(cube=measured.recenter(night.cube)), r"centering.recentered\(\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            curve_of(night, measured, **options)


@pytest.mark.parametrize("version", [1, 2])
def test_a_saved_curve_is_drawn_where_it_holds(version):
    curve = Table.read(SAMPLES / f"contrast_v{version}.ecsv")
    axes = vq.plot_contrast_curve(curve, Figure().subplots())
    (line,) = axes.lines
    assert not curve["confirmed"].all()
    np.testing.assert_array_equal(line.get_ydata(), np.where(curve["confirmed"], curve["contrast"], np.nan))
    assert len(axes.collections) == version - 1
    assert axes.get_ylabel() == "5 sigma contrast"
