"""Using a model on other frames than those of its training: later ones in a loop, or a target's after a reference's."""

from dataclasses import replace

import numpy as np

from vip_qacits.centering._flags import Flag
from vip_qacits.fit._frame_fit import FrameFit
from vip_qacits.fit._frame_model import FrameModel
from vip_qacits.fit._resampler import project_out
from vip_qacits.fit._settings import SMALL, TINY, Settings
from vip_qacits.fit._solver import linearise
from vip_qacits.fit._unusual_frames import UnusualFit
from vip_qacits.fit.model._components import disk_correlations, square
from vip_qacits.fit.model._long_exposure import Fields
from vip_qacits.fit.model._templates import CORE
from vip_qacits.fit.training._covariance import limit_step, projector
from vip_qacits.fit.training._solution import pixel_noise
from vip_qacits.fit.training._train import Training
from vip_qacits.frames._cube import Cube, spread


def adapt_to_later_frames(training: Training) -> FrameModel:
    """Return the model for frames yet to come. The fewer it was trained on, the less of their speckles will stay.

    New speckles then come, and the old ones go. The latter are one pattern, which the fit would otherwise miss in a
    frame, and so take its star to be faint.
    """
    model = training.sequence
    fit = training.minimiser
    if model.is_two_sided:  # there the speckles fade with the leak as a loop closes, and need no more room
        return model
    new = fit.weights.covariance.part(fit.weights.new_speckles) * fit.data.unit**2
    flat = Fields(fit.solution.instrument.without_aberrations(), model.resampler.points, model.tilt).templates()
    tilts = Settings.Rough.tilt * np.r_[np.zeros((1, 2)), np.eye(2), -np.eye(2)]  # a loop overshoots by about this
    old = model.images_at(tilts) - model.amplitudes @ flat.at(tilts)
    share = min(Settings.Covariance.speckle_lifetime / len(fit.solution.tilt), 1)
    return replace(model, covariance=model.covariance + share * (new + square(old) / len(old)))


def adapt_to_target(training: Training, target: Cube, given: np.ndarray) -> tuple[FrameModel, np.ndarray]:
    """Return a reference star's model at the flux and the noise of a `target`, with room for the target's own light.

    `given` [frame, 3] is what is known of the target's poses. Also return the variance that the target's own light
    leaves in all its positions alike, along the model's axes.
    """
    model = training.sequence
    model = replace(model, poses=model.poses.mean(axis=0) + (given - given.mean(axis=0)) * (1, 1, 0))
    frames = spread(len(target), Settings.Reference.sampled_frames)
    poses = model.poses[frames]
    batch = model.read(target, frames, poses)
    noise_ratio = pixel_noise(batch.cutouts) / (pixel_noise(training.minimiser.data.cutouts) or np.inf)

    # The leak gives the flux roughly, and then a fit allows for the tilt.
    usual = project_out(model.planes, model.starlight + model.glow)
    ratio = np.median(model.resampler.region(batch.cutouts, poses)[0] @ usual) / (usual @ usual)
    if not ratio > 0:  # the target shows no star, and its frames will be flagged for that
        return model, np.zeros(2)
    found = UnusualFit(_scale_model(model, ratio, noise_ratio)).fit(batch, model.tilt)
    if found.seen.any():
        ratio = np.median(found.amplitudes[found.seen] @ CORE) / model.flux
    model = _scale_model(model, max(ratio, SMALL), noise_ratio)

    fit = FrameFit(model)
    found = fit.measure(target, frames, poses, model.setup.given.is_blind)
    found = found[fit.flagging.flags(found)[0] & ~int(Flag.POOR_FIT) == 0]
    if not len(found.tilt):
        return model, np.zeros(2)
    residuals = model.residuals(found)
    share = project_out(model.planes, residuals.mean(axis=0)).std() / project_out(model.planes, model.starlight).std()
    of_model_error = np.full(2, (Settings.Errors.floor_per_residual * share) ** 2)
    if share > Settings.Reference.most_own_light:
        return model, of_model_error
    model, variance = _allow_for_own_light(model, residuals, found.tilt.mean(axis=0))

    # Unless the star stands well clear of it, that light may as well be an error of the model, and counts as one.
    in_doubt = 1 / (1 + (FrameFit(model).signal / Settings.Detection.enough_signal) ** 2)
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
    pooling = disk_correlations()[0]
    by_tilt = linearise(model.expansions, model.amplitudes[None], tilt[None])[0, -2:] / unit
    flux_and_planes = np.r_[[(model.starlight + model.glow) / unit], model.planes]

    variances = np.full(len(sources), np.mean(residuals**2))
    for _ in range(Settings.Reference.reml_steps):
        weighted = sources @ projector(covariance + sources.T * variances @ sources, np.r_[flux_and_planes, by_tilt])
        seen = variances * np.mean((weighted @ residuals.T) ** 2, axis=1)
        expected = variances * np.sum(weighted * sources, axis=1)
        variances = variances * limit_step(pooling @ seen / (pooling @ expected + TINY))
    own = sources.T * variances @ sources

    weighted = by_tilt @ projector(covariance + own, flux_and_planes)
    gains = np.linalg.solve(weighted @ by_tilt.T, weighted)
    variance = np.diagonal(gains @ own @ gains.T) + (gains @ residuals.mean(axis=0)) ** 2
    return replace(model, covariance=(covariance + own) * unit**2), variance
