"""From a fit's numbers to the diagnostics of a frame, and to flags that name what is wrong with it."""

from functools import cache
from typing import NamedTuple

import numpy as np

from vip_qacits.centering._flags import Flag
from vip_qacits.fit._frame_model import Estimates, FrameModel
from vip_qacits.fit._resampler import project_out
from vip_qacits.fit._settings import ROUNDING, TINY, Settings
from vip_qacits.fit._solver import images
from vip_qacits.fit.model._long_exposure import FLUX_WINDOW
from vip_qacits.fit.model._templates import CORE, GLOW, HALO, UNOCCULTED

_LIMITS = Settings.Flags


class _Light(NamedTuple):
    """Per frame: the star's flux and its share in the core, the wide halo, the core's unocculted share, and the leak.

    The leak is the starlight that passes the mask, within the square in which fluxes are reported.
    """

    flux: np.ndarray
    concentration: np.ndarray
    halo: np.ndarray
    unocculted: np.ndarray
    leak: np.ndarray


class FrameFlags:
    """Compares frames with the usual one of a `sequence`. Their chi-squared has so many degrees of `freedom`."""

    def __init__(self, sequence: FrameModel) -> None:
        self._sequence = sequence
        whiten = sequence.whitener.matrix
        self.freedom = len(whiten) - Settings.Frame.parameters
        step = sequence.setup.step
        window = (FLUX_WINDOW + step / 2 - abs(sequence.resampler.points)).clip(0, step).prod(axis=1, keepdims=True)
        self._enclosed = cache(lambda point: sequence.expansions(point)[:1, :, : GLOW.start] @ window)
        self._usual = self._measure_light(sequence.amplitudes[None], sequence.tilt[None])
        self._noise_share = np.sum(whiten * (sequence.noise @ whiten)) / len(whiten)
        # A wide halo is mostly taken for the background. What is left must exceed the model's errors and the noise.
        halo = project_out(sequence.planes, sequence.expansions((0, 0))[0, 0, HALO.start + 1])
        of_noise = np.sqrt(halo @ sequence.noise @ halo) / (halo @ halo)
        self._least_halo = max(_LIMITS.least_halo * self._usual.flux[0], Settings.Detection.least_signal * of_noise)

    def _measure_light(self, amplitudes: np.ndarray, tilt: np.ndarray) -> _Light:
        open_flux = self._sequence.open_flux
        flux = amplitudes @ open_flux
        core = amplitudes @ CORE
        unocculted = amplitudes[:, UNOCCULTED]
        return _Light(
            flux=flux,
            concentration=(core + unocculted) * open_flux[0] / np.maximum(flux, ROUNDING * abs(core) + TINY),
            halo=amplitudes[:, HALO].sum(axis=1),
            unocculted=unocculted / (abs(core) + abs(unocculted) + TINY),
            leak=images(self._enclosed, amplitudes[:, : GLOW.start], tilt)[:, 0],
        )

    def expect_misfit(self, speckles: np.ndarray) -> np.ndarray:
        """Return the reduced chi-squared of frames whose `speckles` have so many times their usual variance."""
        return self._noise_share + (1 - self._noise_share) * speckles.clip(Settings.Frame.least_speckles)

    def _measure_unexplained(self, found: Estimates) -> np.ndarray:
        """Return the share of each frame's starlight that the model misses, without the weighting.

        The weighting forgives so much in the bright parts that it can overlook a star that is not there at all.
        """
        sequence = self._sequence
        starlight = found.region - found.amplitudes[:, GLOW] @ sequence.expansions((0, 0))[0, 0, GLOW]
        missed, power = np.sum(project_out(sequence.planes, np.array([sequence.residuals(found), starlight])) ** 2, 2)
        missed -= _LIMITS.noise_margin * np.trace(sequence.noise + sequence.companions)
        return missed.clip(0) / (power + TINY)

    def shows_the_star(self, found: Estimates, most_unexplained: float = _LIMITS.plausible) -> np.ndarray:
        """Say which fits are of a star with a good part of the usual flux."""
        bright = found.amplitudes @ CORE > _LIMITS.trace_of_star * self._sequence.flux
        return found.seen & bright & (self._measure_unexplained(found) < most_unexplained)

    def is_explained(self, found: Estimates) -> np.ndarray:
        """Say which frames are bad for a reason that leaves no doubt, so that their vortex need not be sought."""
        return self.shows_the_star(found, _LIMITS.convincing) & (self.flags(found)[0] != 0)

    def flags(self, found: Estimates) -> tuple[np.ndarray, ...]:
        """Return each frame's flags, whether it has a position at all, its misfit, and the starlight that leaks."""
        light = self._measure_light(found.amplitudes, found.tilt)
        usual = self._usual
        # Speckles are the leak beating with the star's own light, so their variance goes as the product of the two.
        # Where the leak is fainter than usual, the aberrations' own light remains.
        flux = light.flux / usual.flux
        misfit = found.chi2 / self.freedom / self.expect_misfit(flux * np.maximum(light.leak / usual.leak, flux))
        masked = found.lost > _LIMITS.most_lost
        faint = flux < _LIMITS.least_flux

        # A cloud dims the halo with the core, while an open loop moves the core's light into the halo.
        coreless = light.concentration < np.maximum(_LIMITS.least_concentration * usual.concentration, _LIMITS.no_core)
        is_spread = (light.concentration < _LIMITS.cloud_concentration * usual.concentration) | (
            light.halo > usual.halo
        )
        open_loop = faint & (coreless | is_spread) & (light.halo > self._least_halo)
        open_loop &= not self._sequence.is_glowing  # a halo can stand in for part of a glow
        open_loop |= found.seen & coreless

        away = np.hypot(*found.tilt.T) > _LIMITS.off_mask
        away |= light.unocculted > usual.unocculted + _LIMITS.most_unocculted
        off_mask = found.seen & ~open_loop & away
        no_star = ~open_loop & np.where(found.seen, faint, ~masked)

        of_gain = Settings.Errors.gain_floor * np.hypot(*(found.tilt - self._sequence.tilt).T)
        harmless = found.variance.max(axis=1) < Settings.Errors.error_floor**2 + of_gain**2
        poor = ~(misfit < _LIMITS.most_misfit) & ~harmless
        reasons = {
            Flag.OFF_MASK: off_mask,
            Flag.OPEN_LOOP: open_loop,
            Flag.NO_STAR: no_star,
            Flag.SATURATED: masked & (found.clipped > 0),
            Flag.BAD_PIXELS: masked & (found.clipped == 0),
            Flag.POOR_FIT: ~(off_mask | no_star | masked) & poor,
        }
        flags = sum(int(flag) * raised for flag, raised in reasons.items())
        has_core = (light.concentration > _LIMITS.no_core) & (flux > _LIMITS.trace_of_star)
        return np.asarray(flags), found.seen & has_core, misfit, light.leak
