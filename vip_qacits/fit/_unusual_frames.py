"""The fit of a frame that is unlike the training frames: off the mask, in open loop, or without a star.

The covariance of the training frames does not describe such a frame, so each point's error is taken from its own
brightness. All amplitudes are free, and the tilt starts from the point source that matches best.
"""

import numpy as np

from vip_qacits.fit._frame_model import Batch, Estimates, FrameModel
from vip_qacits.fit._resampler import project_out
from vip_qacits.fit._settings import ROUNDING, SMALL, Settings
from vip_qacits.fit._solver import Problem, images, solve
from vip_qacits.fit.model._components import companion_places
from vip_qacits.fit.model._long_exposure import TILT_LIMIT, ExpansionPoint
from vip_qacits.fit.model._templates import GAUSSIANS, GLOW, TEMPLATES, UNOCCULTED
from vip_qacits.fit.training._variation import free_amplitudes

_UNUSUAL = Settings.Unusual


class UnusualFit:
    """Fits frames with the templates of a `sequence` and a background plane, in units of the star's usual flux."""

    def __init__(self, sequence: FrameModel) -> None:
        self._sequence = sequence
        spread = np.r_[free_amplitudes(sequence.amplitudes) / sequence.flux, [1 / ROUNDING] * 3]
        spread[UNOCCULTED] = 1.0  # the mask may have been taken out
        mean = 0 * spread
        mean[GLOW] = sequence.amplitudes[GLOW] / sequence.flux
        basis = sequence.flux * np.eye(len(mean), TEMPLATES)

        def tables(point: ExpansionPoint) -> np.ndarray:
            table = sequence.expansions(point)[:1]
            return np.concatenate([table, np.eye(table.shape[1], 1)[None, :, None] * sequence.planes], axis=2)

        self._problem = Problem(tables, basis, mean, spread**-2, positive=np.r_[GAUSSIANS, UNOCCULTED])

        tilts = companion_places() + sequence.tilt
        reachable = abs(tilts).max(axis=1) < TILT_LIMIT
        self._tilts = np.r_[[sequence.tilt], tilts[reachable]]
        sources = project_out(sequence.planes, np.r_[[sequence.starlight], sequence.sources[reachable]])
        self._sources = sources / np.linalg.norm(sources, axis=1, keepdims=True)

    def fit(self, batch: Batch, near_tilt: np.ndarray) -> Estimates:
        """Fit frames whose vortex is where it is expected. One that looks as usual starts from its `near_tilt`."""
        sequence = self._sequence
        problem = self._problem
        planes = sequence.planes
        data, known = sequence.regions(batch.cutouts, batch.expected)
        rim = np.hypot(*planes[1:]) > _UNUSUAL.rim
        data = (data - data[:, rim] @ np.linalg.pinv(planes[:, rim]) @ planes) / sequence.flux
        starlight = data - sequence.glow / sequence.flux

        best = (starlight @ self._sources.T).argmax(axis=1)
        tilt = np.where(best[:, None] == 0, near_tilt, self._tilts[best])
        level = data.clip(0) + Settings.Rough.speckled_level * data.max(axis=1, keepdims=True)
        of_noise = (sequence.noise + sequence.companions).diagonal() / sequence.flux**2
        precision = 1 / ((Settings.Rough.accuracy * level) ** 2 + of_noise + SMALL)
        weights = known * np.sqrt(precision)
        start = problem.basis @ sequence.amplitudes / sequence.flux**2
        found = solve(problem, data, start, tilt, 0 * batch.expected, weights)

        residual = (data - images(problem.tables, found.amplitudes, found.tilt)) * known
        chi2 = np.sum(residual**2 * precision, axis=1)
        freedom = data.shape[1] - len(planes)
        structure = np.sum((project_out(planes, starlight * known) * weights) ** 2, axis=1)
        noise = np.minimum(weights**2 @ of_noise, chi2)
        explained = chi2 - noise < _UNUSUAL.most_unexplained * (structure - noise)
        significant = (structure - chi2) * freedom > Settings.Detection.least_signal**2 * chi2

        # The determinant is that of the errors that a background plane leaves, as in the fit of a usual frame.
        precision /= sequence.flux**2
        log_volume = np.linalg.slogdet(planes * precision[:, None] @ planes.T)[1] - np.log(precision).sum(axis=1)
        amplitudes = found.amplitudes @ problem.basis
        residual *= sequence.flux
        return Estimates(
            amplitudes=amplitudes,
            tilt=found.tilt,
            pose=batch.expected.copy(),
            variance=found.variance * (chi2 / freedom)[:, None] * _UNUSUAL.correlated_points,
            region=images(sequence.expansions, amplitudes, found.tilt) + residual,
            chi2=np.sum(sequence.whitener(residual) ** 2, axis=1),
            cost=(freedom * np.log(chi2 / freedom + SMALL) + log_volume) / 2,
            seen=explained & significant & (found.amplitudes[:, problem.positive].sum(axis=1) > Settings.Frame.gone),
            usual=np.zeros(len(data), bool),
            jumped=np.zeros(len(data), bool),
            lost=1 - known.mean(axis=1),
            clipped=batch.cutouts.clipped.copy(),
        )
