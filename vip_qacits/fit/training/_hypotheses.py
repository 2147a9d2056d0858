"""What an image may show before anything is known of the night, and the rough likelihood of each such hypothesis.

A hypothesis is a mean image. Whatever else may differ, such as the tilt, the jitter and the speckles, is part of its
covariance, and so is marginalised. Any of them may take a companion, at the price of its odds.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from vip_qacits._work import side_by_side
from vip_qacits.fit._pose_search import rough_covariance, rough_model_error
from vip_qacits.fit._resampler import background_planes, disc_grid
from vip_qacits.fit._settings import SMALL, Settings
from vip_qacits.fit.model._components import Glow, companion_places, square
from vip_qacits.fit.model._coronagraph import Coronagraph
from vip_qacits.fit.model._long_exposure import Fields
from vip_qacits.fit.model._parameters import ARMS, TERMS, Instrument
from vip_qacits.fit.model._templates import BLURRED, GAUSSIANS, GLOW, MASKED, TEMPLATES, UNMASKED, UNOCCULTED
from vip_qacits.fit.training._covariance import whitener
from vip_qacits.fit.training._solution import CachedTemplates

_SEARCH = Settings.Search
_NEIGHBOURS = 3**2  # the places around a companion and its own, which together span one that is smeared
_RIDGE = 1e-3  # keeps those from cancelling each other, and a perfect fit from having no cost


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A `mean` image [point] and its `covariance`, of a star with these template `amplitudes` and this `tilt`."""

    mean: np.ndarray
    covariance: np.ndarray
    instrument: Instrument
    amplitudes: np.ndarray
    tilt: np.ndarray
    is_glowing: bool = False


class Hypotheses:
    """The hypotheses for a `coronagraph` as it was described, on `points` that are one Nyquist step apart.

    Attributes
    ----------
    window, to_window
        The points on which an image is read; and for each scale of the sampling, the matrix that interpolates to them.
    on_mask : list of Hypothesis
        A calm night, a shaking star, a strong aberration, and a bright glow.
    off_mask, with_arms, no_mask : list of Hypothesis
        A star beside the mask; arms on a stop that was described without; and a round source with one peak.
    companions, glow : ndarray, shape (any, point)
    neighbours : ndarray, shape (companion, any)
        The nearest companions to each.
    """

    def __init__(self, coronagraph: Coronagraph) -> None:
        step = coronagraph.step
        # There are enough points for the search's window at the smallest sampling that it tries.
        self.points = disc_grid(step, _SEARCH.radius * step / np.exp(_SEARCH.scales[0]))
        self.window = disc_grid(step, _SEARCH.radius * step)
        offsets = np.multiply.outer(np.exp(-_SEARCH.scales), self.window)[:, :, None] - self.points
        self.to_window = dict(zip(_SEARCH.scales, np.sinc((offsets / step).astype(np.float32)).prod(axis=3)))
        self._ideal = Instrument.ideal(coronagraph)
        fields = Fields(self._ideal, self.points, np.zeros(2), broadband=False)
        self._cached = CachedTemplates(fields)
        templates = self._cached.templates(fields)

        is_apart = np.hypot(*companion_places().T) > 1  # a nearer one could pass for the star itself
        places = companion_places()[is_apart]
        self.companions = self._cached.companions.images[is_apart]
        self.neighbours = cdist(places, places).argsort(axis=1)[:, :_NEIGHBOURS]

        glow = Glow(templates, self.points, step)
        self.glow = glow.images
        of_glow = square(np.r_[self.glow, Settings.Rough.shift * glow.moved / 2] / self.glow[0].max())
        of_glow += _SEARCH.glow_profile**2 * glow.core

        calm, shaking, aberrated = (self.make_star(night=night) for night in range(3))
        under_glow = shaking.covariance + (_SEARCH.glow * shaking.mean.max()) ** 2 * of_glow
        self.on_mask = [calm, shaking, aberrated, replace(shaking, covariance=under_glow, is_glowing=True)]
        self.off_mask = side_by_side(self.make_star, [(tilt, 0) for tilt in _SEARCH.off_mask_tilts])
        self.with_arms = [self.make_star(arms=_SEARCH.arms)] if coronagraph.stop.bare_spiders else []

        # A round source with one peak is a star without the mask, the mask's glow alone, or any blob.
        star, *moved = templates.table[:BLURRED, UNMASKED][:, MASKED.stop // 2]
        widths = _SEARCH.blob_widths
        blobs = star.max() * np.exp(-(self.points**2).sum(axis=1) / widths[:, None] ** 2 / 2)
        mean = (star + blobs[2]) / 2
        moved = Settings.Rough.shift * np.r_[moved, blobs[1] * self.points.T / widths[1] ** 2]
        covariance = square(np.r_[blobs / 3, [star], moved]) + star.max() ** 2 * of_glow / 4
        covariance += rough_model_error(mean / 2, self.points / step)
        self.no_mask = [replace(calm, mean=mean, covariance=covariance)]

    def make_star(self, tilt: tuple = (0, 0), night: int = 1, arms: float = 0.0) -> Hypothesis:
        """Return a star at this `tilt` on one of the three kinds of `night`, with `arms` of this width on the stop."""
        instrument = self._ideal.with_terms(arms * np.eye(TERMS)[ARMS])
        phase = _SEARCH.phase[night]
        tilts = np.array([tilt], float)
        fields = Fields(instrument, self.points, tilts[0], broadband=False)
        templates = self._cached.templates(fields)
        amplitudes = np.zeros(TEMPLATES)
        amplitudes[GAUSSIANS] = _SEARCH.light[night]
        amplitudes[UNOCCULTED] = instrument.coronagraph.train.leakage
        mixture = templates.mixture(amplitudes[None], tilts)
        mean, *moved, _ = mixture[0] @ templates.table
        design = np.r_[templates.at(tilts)[0], templates.by_tilt(amplitudes[None], tilts)[:, 0], moved]
        design[GLOW] = 0
        by_phase = instrument.coronagraph.mode_rms[:, None] * fields.derivatives(mixture[:, MASKED]).phase[0]
        covariance = rough_covariance(design, amplitudes, self.points / instrument.coronagraph.step)
        covariance += phase**2 * square(by_phase) + phase**4 * self._cached.second_order
        return Hypothesis(mean, covariance, instrument, amplitudes, tilts[0])


class Likelihood:
    """That of one `hypothesis` for an image with this `peak` and `noise`, with a free flux and perhaps a companion.

    The logarithm of the image's sampling is larger than was given by this `scale`.
    """

    def __init__(self, hypotheses: Hypotheses, peak: float, noise: float, hypothesis: Hypothesis, scale: float) -> None:
        interpolation = hypotheses.to_window[scale]
        self._hypothesis = hypothesis
        self._neighbours = hypotheses.neighbours
        self.image = interpolation @ hypothesis.mean
        planes = background_planes(hypotheses.window)
        self._background = np.r_[hypotheses.glow @ interpolation.T, planes]
        self._presumed_flux = peak / hypothesis.mean.max()
        covariance = interpolation @ hypothesis.covariance.astype(np.float32) @ interpolation.T
        covariance = self._presumed_flux**2 * covariance.astype(float)
        covariance += np.diag(_SEARCH.reading_error**2 * covariance.diagonal() + noise**2)
        whiten, self._log_volume = whitener(covariance, planes)
        self._whiten = whiten.astype(np.float32)
        self._mean = self.image.astype(np.float32) @ self._whiten
        companions = hypotheses.companions @ (interpolation.T @ self._whiten)
        companions -= np.outer(companions @ self._mean, self._mean) / (self._mean @ self._mean)
        self._companions = companions / np.linalg.norm(companions, axis=1, keepdims=True)

    def _fit(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the flux of each trial [trial, point], and its chi-squared without a companion and with the best."""
        white = values @ self._whiten
        flux = (white @ self._mean).clip(0) / (self._mean @ self._mean)
        power = np.einsum("tp,tp->t", white, white)
        chi2 = (power - flux**2 * (self._mean @ self._mean)).clip(_RIDGE**2 * power + SMALL)

        matches = white @ self._companions.T
        places, of_trial = np.unique(matches.argmax(axis=1), return_inverse=True)
        images = self._companions[self._neighbours[places]]
        inverse = np.linalg.inv(images @ images.swapaxes(1, 2) + _RIDGE * np.eye(_NEIGHBOURS))
        near = np.take_along_axis(matches, self._neighbours[places][of_trial], axis=1)
        explained = (near[:, None] @ inverse[of_trial] @ near[:, :, None])[:, 0, 0]
        return flux, chi2, (chi2 - explained).clip(_RIDGE * chi2)

    def cost(self, values: np.ndarray) -> np.ndarray:
        """Return minus the log-likelihood of each trial [trial, point], with the covariance's scale at its best."""
        _, alone, with_companion = self._fit(values)
        half = (values.shape[1] - 4) / 2
        price = 3 / 4 * _SEARCH.overconfidence * Settings.Odds.source
        return self._log_volume + np.minimum(half * np.log(alone), half * np.log(with_companion) + price)

    def has_second_star(self, values: np.ndarray, image: np.ndarray) -> bool:
        """Say whether one trial's `values` hold another star's `image` beside this one and a glow, not far fainter."""
        design = np.array([image, self.image, self._background[0]]) @ self._whiten
        white = values @ self._whiten
        inverse = np.linalg.pinv(design)
        second, first, _ = fluxes = white @ inverse
        error = np.linalg.norm(inverse[:, 0]) * np.std(white - fluxes @ design)
        return second > max(_SEARCH.second_star_sigmas * error, first / Settings.Detection.outshone)

    def amplitudes(self, values: np.ndarray) -> np.ndarray:
        """Return the amplitudes of the star, and of any glow, for the `values` [point] of one trial."""
        hypothesis = self._hypothesis
        if hypothesis.is_glowing:
            # A glow can pass for a star of any flux, so the star starts with the share that the hypothesis gives it.
            flux = np.ptp(values) / hypothesis.mean.max() / (1 + _SEARCH.glow)
            amplitudes = flux * hypothesis.amplitudes
            amplitudes[GLOW] = np.linalg.lstsq(self._background.T, values - flux * self.image, rcond=None)[0][:-3]
            return amplitudes
        (of_mean,), _, (chi2,) = self._fit(values[None])
        # A strong aberration leaves nothing like the mean image. Its speckles then tell the flux, to a factor of two.
        of_speckles = np.sqrt(chi2 / len(values)) / 2
        return max(of_mean, max(of_speckles, _SEARCH.least_flux) * self._presumed_flux) * hypothesis.amplitudes
