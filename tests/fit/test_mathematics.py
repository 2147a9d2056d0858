"""The fit's estimation and linear algebra against plain, dense versions, and its minimisation."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from departures import Night, simulate
from helpers import CALM
from scipy import linalg, optimize

import vip_qacits as vq
from vip_qacits._work import serial_blas
from vip_qacits.fit._fit import Fit
from vip_qacits.fit._given import Given
from vip_qacits.fit._settings import Settings
from vip_qacits.fit.model._components import Companions
from vip_qacits.fit.model._parameters import OPTICS, TABLE
from vip_qacits.fit.training._covariance import projector, step_reml, whitener
from vip_qacits.fit.training._minimum import NormalEquations
from vip_qacits.fit.training._objective import Evaluation, Jacobian, Objective, Unknowns
from vip_qacits.fit.training._priors import list_positive
from vip_qacits.fit.training._solution import Linearised
from vip_qacits.fit.training._weights import Weights
from vip_qacits.frames._cube import open_channels

POINTS = 40
VARIANCES = np.array([0.5, 4.0, 1.5])


@pytest.fixture
def components():
    """White noise, smooth speckles, and noise that follows a bright spot."""
    x = np.arange(POINTS)
    return np.array([np.eye(POINTS), np.exp(-((x - x[:, None]) ** 2) / 8), np.diag(np.exp(-((x - 20) ** 2) / 50))])


def covariance_of(variances, components):
    return np.tensordot(variances, components, 1)


def drawn(rng, components, design, count):
    """Errors with the VARIANCES, under a far larger signal that the design can explain."""
    errors = rng.multivariate_normal(np.zeros(POINTS), covariance_of(VARIANCES, components), count)
    return errors + rng.normal(0, 30, (count, len(design))) @ design


def estimated(components, design, residuals):
    variances = np.array([30, 0.01, 1])
    for _ in range(300):
        weights = projector(covariance_of(variances, components), design)
        variances = variances * step_reml(components, weights, residuals)[0]
    return variances


def test_reml_recovers_known_variances(rng, components):
    design = rng.normal(size=(15, POINTS))  # plain maximum likelihood would come out low by about 15 / 40
    np.testing.assert_allclose(
        estimated(components, design, drawn(rng, components, design, 2000)), VARIANCES, rtol=0.06
    )


def test_reml_finds_the_maximum_likelihood_of_what_the_design_cannot_explain(rng, components):
    design = rng.normal(size=(6, POINTS))
    residuals = drawn(rng, components, design, 20)
    contrasts = linalg.null_space(design)

    def cost(logarithms):
        covariance = contrasts.T @ covariance_of(np.exp(logarithms), components) @ contrasts
        left = residuals @ contrasts
        return len(left) * np.linalg.slogdet(covariance)[1] + np.sum(left.T * np.linalg.solve(covariance, left.T))

    best = optimize.minimize(cost, np.zeros(3), method="Nelder-Mead")
    np.testing.assert_allclose(estimated(components, design, residuals), np.exp(best.x), rtol=0.01)


@pytest.mark.parametrize("flux", [1e2, 1e4, 1e6])
def test_a_faint_or_bright_point_source_gets_its_flux(rng, flux):
    places = np.arange(0, 60, 0.5)
    sources = np.exp(-((np.arange(60) - places[:, None]) ** 2) / 8).astype(np.float32)
    residual = flux * sources[50] + rng.normal(size=60)
    found = Companions(sources).detect(np.eye(60, dtype=np.float32), residual[None], 1)
    assert found.argmax() == 50
    assert found.max() == pytest.approx(flux, rel=0.02)


def test_the_whitener_is_the_root_of_the_projector(rng, components):
    design = rng.normal(size=(6, POINTS))
    covariance = covariance_of(VARIANCES, components)
    precision = np.linalg.inv(covariance)
    information = design @ precision @ design.T
    whiten, log_volume = whitener(covariance, design)
    expected = precision - precision @ design.T @ np.linalg.solve(information, design @ precision)
    np.testing.assert_allclose(whiten @ whiten.T, expected, atol=1e-10)
    assert 2 * log_volume == pytest.approx(np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1])


class Dense:
    """A random linear problem, and the same as one least-squares matrix over all of its unknowns."""

    FRAMES, SHARED, SPECKLES, OWN = 5, 7, 9, 3
    POSITIVE = np.array([1, 2, 5])

    def __init__(self, rng, weight):
        self.units = np.geomspace(1e-3, 1e3, self.SHARED)  # as unlike as the fit's own
        self.jacobian = jacobian = Jacobian(
            shared=rng.normal(size=(self.SHARED, self.FRAMES, POINTS)) / self.units[:, None, None],
            own=rng.normal(size=(self.FRAMES, self.OWN, POINTS)),
            speckles=rng.normal(size=(self.SPECKLES, POINTS)),
            brightness=rng.uniform(0.5, 2, self.FRAMES),
            priors=rng.normal(size=(4, self.SHARED)) / self.units,
            weight=weight,
        )
        by_shared = jacobian.shared.reshape(len(jacobian.shared), -1).T
        by_speckles = np.kron(jacobian.brightness[:, None], jacobian.speckles.T)
        by_own = linalg.block_diag(*jacobian.own.swapaxes(1, 2))
        priors = linalg.block_diag(jacobian.priors, np.eye(self.SPECKLES), weight**0.5 * np.eye(self.FRAMES * self.OWN))
        self.matrix = np.r_[weight**0.5 * np.c_[by_shared, by_speckles, by_own], priors]
        self.normal = self.matrix.T @ self.matrix
        self.equations = NormalEquations(jacobian, self.POSITIVE)

    def point(self, rng, height):
        """Return a point whose shared unknowns are at this `height` above zero, and the dense residuals there."""
        here = Unknowns(height * self.units, rng.normal(size=self.SPECKLES), rng.normal(size=(self.FRAMES, self.OWN)))
        priors = rng.normal(size=len(self.jacobian.priors))
        wanted = np.array([1, -1, 1, -1, 1, -1, 1]) * self.units
        frames = np.tensordot(wanted, self.jacobian.shared, 1) + rng.normal(size=(self.FRAMES, POINTS))
        root = self.jacobian.weight**0.5
        residuals = np.r_[root * frames.ravel(), -priors, -here.speckles, -root * here.own.ravel()]
        return Evaluation(here, frames, priors, misfit=None, value=0), residuals


@pytest.fixture(params=[1, 0.3], ids=["independent frames", "correlated frames"])
def dense(rng, request):
    return Dense(rng, request.param)


@pytest.mark.parametrize(("height", "bounds_met"), [(100, 0), (0.2, 2)])
@pytest.mark.parametrize("damping", [0, 20])
def test_the_schur_step_is_the_dense_one(rng, dense, height, bounds_met, damping):
    here, residuals = dense.point(rng, height)
    count = len(dense.normal)
    units = np.r_[dense.units, np.ones(count - dense.SHARED)]
    matrix = np.r_[dense.matrix * units, damping**0.5 * np.eye(dense.SHARED, count)]
    lowest = np.full(count, -np.inf)
    lowest[dense.POSITIVE] = -height
    expected = optimize.lsq_linear(matrix, np.pad(residuals, (0, dense.SHARED)), (lowest, np.inf), method="bvls")
    assert np.count_nonzero(expected.active_mask) == bounds_met

    step = dense.equations.step(here, damping / dense.units**2)
    np.testing.assert_allclose(np.r_[step.shared, step.speckles, step.own.ravel()] / units, expected.x, atol=1e-7)


def test_the_posterior_is_the_dense_one(dense):
    expected = np.linalg.inv(dense.normal)[: dense.SHARED, : dense.SHARED]
    np.testing.assert_allclose(dense.equations.covariance, expected, rtol=1e-6)


def test_the_posterior_under_other_priors_is_the_dense_one(rng, dense):
    here, residuals = dense.point(rng, 100)
    widening = rng.uniform(0.2, 5, len(here.priors))
    weights = np.ones(len(residuals))
    weights[dense.FRAMES * POINTS :][: len(widening)] = widening**-0.5
    matrix = dense.matrix * weights[:, None]
    covariance = np.linalg.inv(matrix.T @ matrix)[: dense.SHARED]

    step, root = dense.equations.posterior(here)(widening)
    side = matrix.T @ (weights * residuals)
    np.testing.assert_allclose(step, covariance @ side, rtol=1e-6)
    np.testing.assert_allclose(root.T @ root, covariance[:, : dense.SHARED], rtol=1e-6)


def test_the_determinant_and_the_variance_of_a_sum_are_the_dense_ones(rng):
    dense = Dense(rng, 1)
    assert 2 * dense.equations.log_determinant == pytest.approx(np.linalg.slogdet(dense.normal)[1])

    shared = rng.normal(size=(2, dense.SHARED)) / dense.units
    own = rng.normal(size=(2, dense.FRAMES, dense.OWN))
    first_own = dense.SHARED + dense.SPECKLES
    for factors, of_frames, found in zip(shared, own.reshape(2, -1), dense.equations.variances(shared, own)):
        every = np.r_[factors, np.zeros(dense.SPECKLES), of_frames]
        frames_own_noise = of_frames @ np.linalg.solve(dense.normal[first_own:, first_own:], of_frames)
        assert found == pytest.approx(every @ np.linalg.solve(dense.normal, every) - frames_own_noise)


@pytest.fixture(scope="module")
def aberrated():
    """A few frames with 0.4 radian of static aberration."""
    return vq.simulate_sequence("naco_lp", 8, replace(CALM, static_wfe=0.4 / (2 * np.pi)), size=48, seed=5).cube


@pytest.fixture(scope="module")
def minimiser(aberrated):
    optics = vq.get_system("naco_lp")
    return Fit(open_channels(aberrated)[0][0], optics, optics.sampling, Given()).training.minimiser


@pytest.mark.slow
def test_the_objective_falls_as_its_derivatives_say(minimiser):
    """The fit takes no step that raises U, which would hide a wrong derivative. So this takes the step regardless."""
    shared = minimiser.solution.shared.copy()
    shared[:18] += np.random.default_rng(0).normal(0, 0.004, 18)
    instrument = minimiser.solution.instrument.with_terms(shared[OPTICS])
    solution = replace(minimiser.solution, shared=shared, instrument=instrument)
    objective = Objective(Weights(Linearised(minimiser.data, solution)))
    jacobian = objective.differentiate()
    start = objective.start()
    step = NormalEquations(jacobian, list_positive(solution)).step(start, 10 / TABLE.linear_range**2)

    model = np.tensordot(step.shared, jacobian.shared, 1) + np.einsum("fo,fop->fp", step.own, jacobian.own)
    model += np.outer(jacobian.brightness, step.speckles @ jacobian.speckles)
    slope = jacobian.weight * (np.sum(start.unknowns.own * step.own) - np.sum(start.frames * model))
    slope += start.unknowns.speckles @ step.speckles + start.priors @ jacobian.priors @ step.shared
    ahead, behind = (
        objective(Unknowns(*(here + length * change for here, change in zip(start.unknowns, step)))).value
        for length in (0.1, -0.1)
    )
    assert slope < -1
    assert (ahead - behind) / 0.2 == pytest.approx(slope, rel=0.1)


@pytest.mark.slow
def test_more_rounds_move_the_star_and_its_flux_by_under_a_quarter_of_their_errors(minimiser):
    longer = copy.copy(minimiser)
    with serial_blas():
        for _ in range(8):
            longer.advance()
    moved = (longer.solution.mean_star - minimiser.solution.mean_star) / minimiser.solution.resampler.sampling
    assert minimiser.converged
    assert np.hypot(*moved) < np.sqrt(minimiser.variances.star.sum()) / 4
    assert abs(np.log(longer.solution.flux / minimiser.solution.flux)) < np.sqrt(minimiser.variances.flux) / 4


@pytest.mark.slow
def test_a_fit_that_runs_out_of_rounds_says_so(aberrated, monkeypatch):
    monkeypatch.setattr(Settings.Minimum, "most_rounds", 1)
    with pytest.warns(vq.QacitsWarning, match="had not converged"):
        centering = vq.estimate_centering(aberrated[:6], "naco_lp")
    assert not centering.parameters["converged"]
    assert any("had not converged" in message for message in centering.warnings)
    assert "did not converge" in centering._repr_html_()


@pytest.mark.accuracy
def test_the_evidence_of_a_faint_star_stays_level_once_the_fit_has_converged():
    """Otherwise the ranking of the starting points would depend on how many rounds each has made."""
    usual = dict(drift=0.0492, jitter=0.0703, static=0.1141, varying=0.0495, ao=0.3095)
    night = Night("eris_lp", 39, 130043, usual, angle=-95.73, coherent=True, signal_to_noise=12.75, low_wind=0.18)
    optics = vq.get_system(night.system)
    fit = Fit(open_channels(simulate(night).cube)[0][0], optics, optics.sampling, Given()).training.minimiser
    costs = []
    with serial_blas():
        for _ in range(8):
            fit.advance()
            costs.append(fit.cost)
    assert costs[-1] - costs[0] < 5
