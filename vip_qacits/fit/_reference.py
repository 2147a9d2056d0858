"""Using a model on other frames than those of its training: later ones in a loop, or a target's after a reference's."""

from dataclasses import replace

import numpy as np
from scipy.spatial import distance

from vip_qacits.centering._flags import Flag
from vip_qacits.fit._frame_fit import FrameFit
from vip_qacits.fit._frame_model import Batch, FrameModel, Schedule
from vip_qacits.fit._resampler import background_planes, project_out
from vip_qacits.fit._settings import SETTINGS
from vip_qacits.fit._solver import TINY, linearise
from vip_qacits.fit._unusual_frames import UnusualFit
from vip_qacits.fit.model._long_exposure import Expansions, Fields
from vip_qacits.fit.model._parameters import AFTER_MASK
from vip_qacits.fit.model._templates import CORE
from vip_qacits.fit.training._covariance import limit_step, projector
from vip_qacits.fit.training._train import Training
from vip_qacits.frames._cube import Cube, spread
from vip_qacits.frames._cutouts import Cutouts


def _predict_speckle_changes(training: Training) -> np.ndarray:
    """Return the covariance of a frame's change, should what the training took to be static not stay.

    New speckles then come, and the old ones go. The latter are one pattern, which the fit would otherwise miss in a
    frame, and so take its star to be faint.
    """
    model = training.sequence
    minimiser = training.minimiser
    new = minimiser.weights.covariance.part(minimiser.weights.new_speckles, slice(None)) * minimiser.data.unit**2

    points = model.resampler.points
    terms = minimiser.solution.instrument.terms.copy()
    terms[: AFTER_MASK.stop] = 0
    flat = minimiser.solution.instrument.with_terms(terms)
    ideal = Expansions(flat, points, Fields(flat, points, model.tilt).templates(), np.zeros(len(points)))
    tilts = SETTINGS.reference.loop_tilt * np.r_[np.zeros((1, 2)), np.eye(2), -np.eye(2)]
    old = model.images_at(tilts) - replace(model, expansions=ideal).images_at(tilts)
    return new + old.T @ old / len(old)


def adapt_to_later_frames(training: Training) -> FrameModel:
    """Return the model for frames yet to come. The fewer it was trained on, the less of their speckles will stay."""
    model = training.sequence
    if model.is_two_sided:  # there the speckles fade with the leak as a loop closes, and need no more room
        return model
    share = min(SETTINGS.reference.passing_frames / len(training.minimiser.solution.tilt), 1)
    return replace(model, covariance=model.covariance + share * _predict_speckle_changes(training))


def adapt_to_target(training: Training, target: Cube, given: np.ndarray, blind: bool) -> tuple[FrameModel, np.ndarray]:
    """Return a reference star's model at the flux and the noise of a `target`, with room for the target's own light.

    `given` [frame, 3] is what is known of the target's poses; if it is `blind`, that is not the vortex. Also return
    the variance that the target's own light leaves in all its positions alike, along the model's axes.
    """
    model = training.sequence
    offset = model.schedule.offsets.mean(axis=0) + np.array([0, 0, model.schedule.given[:, 2].mean()])
    model = replace(model, schedule=Schedule(given * (1, 1, 0), np.zeros(1), offset[None]))
    frames = spread(len(target), SETTINGS.reference.sampled_frames)
    poses = model.schedule.at(frames)
    batch = Batch(frames, model.resampler.reader.read(target, frames, poses), poses)
    noise_ratio = _pixel_noise(batch.cutouts) / (_pixel_noise(training.minimiser.data.cutouts) or np.inf)

    # The leak gives the flux roughly, and then a fit allows for the tilt.
    planes = background_planes(model.resampler.points)
    usual = project_out(planes, model.image)
    ratio = np.median(model.resampler.region(batch.cutouts, poses)[0] @ usual) / (usual @ usual)
    if not ratio > 0:  # the target shows no star, and its frames will be flagged for that
        return model, np.zeros(2)
    found = UnusualFit(_scale_model(model, ratio, noise_ratio)).fit(batch, np.tile(model.tilt, (len(frames), 1)))
    if found.seen.any():
        ratio = np.median(found.amplitudes[found.seen] @ CORE) / (model.amplitudes @ CORE)
    model = _scale_model(model, max(ratio, 1e-12), noise_ratio)

    fit = FrameFit(model)
    found = fit.measure(target, frames, poses, blind)
    found = found[fit.flagging.flags(found)[0] & ~int(Flag.POOR_FIT) == 0]
    if not len(found.tilt):
        return model, np.zeros(2)
    own_light, starlight = project_out(planes, np.array([found.residual.mean(axis=0), model.image - model.glow]))
    share = own_light.std() / starlight.std()
    of_model_error = np.full(2, (SETTINGS.errors.floor_per_residual * share) ** 2)
    if share > SETTINGS.reference.most_own_light:
        return model, of_model_error
    model, variance = _allow_for_own_light(model, found.residual, found.tilt.mean(axis=0))

    # Unless the star stands well clear of it, that light may as well be an error of the model, and counts as one.
    in_doubt = 1 / (1 + (FrameFit(model).signal / SETTINGS.detection.enough_signal) ** 2)
    return model, variance + of_model_error * in_doubt**2


def _scale_model(model: FrameModel, flux_ratio: float, noise_ratio: float) -> FrameModel:
    noise = model.noise * noise_ratio**2
    return replace(
        model,
        amplitudes=model.amplitudes * flux_ratio,
        modes=model.modes * flux_ratio,
        fixed_pattern=model.fixed_pattern * flux_ratio,
        covariance=model.covariance * flux_ratio**2 + noise,
        noise=noise,
        companions=model.companions * flux_ratio**2,
    )


def _allow_for_own_light(model: FrameModel, residuals: np.ndarray, tilt: np.ndarray) -> tuple[FrameModel, np.ndarray]:
    """Add a target's disk or companions to the covariance, as REML finds them in its `residuals` [frame, point].

    Every place on the sky holds a point source of unknown variance, and neighbouring places pool their evidence. So the
    fit distrusts only those parts of the image where there is other light. Also return the variance that this light
    leaves in the tilt, which includes the square of how far the new weights move it.
    """
    unit = np.sqrt(model.covariance.diagonal().mean())
    covariance = model.covariance / unit**2
    residuals = residuals / unit
    sources = model.sources.astype(float)
    sources /= np.sqrt(np.sum(sources**2) / len(covariance))
    apart = distance.cdist(model.source_tilts, model.source_tilts)
    pooling = np.exp(-((apart / SETTINGS.reference.disk_scale) ** 2) / 2)
    design = linearise(model.expansions, model.amplitudes[None], tilt[None])[0] / unit
    by_tilt = design[-2:]
    flux_and_planes = np.r_[[model.image / unit], background_planes(model.resampler.points)]

    variances = np.full(len(sources), np.mean(residuals**2))
    for _ in range(SETTINGS.reference.reml_steps):
        weighted = sources @ projector(covariance + sources.T * variances @ sources, np.r_[flux_and_planes, by_tilt])
        seen = variances * np.mean((weighted @ residuals.T) ** 2, axis=1)
        expected = variances * np.sum(weighted * sources, axis=1)
        variances = variances * limit_step(pooling @ seen / (pooling @ expected + TINY))
    own = sources.T * variances @ sources

    weighted = by_tilt @ projector(covariance + own, flux_and_planes)
    gains = np.linalg.solve(weighted @ by_tilt.T, weighted)
    variance = np.diagonal(gains @ own @ gains.T) + (gains @ residuals.mean(axis=0)) ** 2
    return replace(model, covariance=(covariance + own) * unit**2), variance


def _pixel_noise(cutouts: Cutouts) -> float:
    return float(np.median(cutouts.noise * cutouts.unit))
