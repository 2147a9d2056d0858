"""From a fit's numbers to the diagnostics of a frame, and to flags that name what is wrong with it."""

from dataclasses import dataclass

import numpy as np

from vip_qacits._method_cache import cached
from vip_qacits.centering._flags import Flag
from vip_qacits.fit._frame_model import Estimates, FrameModel
from vip_qacits.fit._resampler import background_planes, project_out
from vip_qacits.fit._settings import SETTINGS
from vip_qacits.fit._solver import TINY, images
from vip_qacits.fit.model._long_exposure import FLUX_WINDOW, ExpansionPoint
from vip_qacits.fit.model._templates import CORE, GLOW, HALO, UNOCCULTED


@dataclass(frozen=True)
class _Light:
    """Per frame: the star's flux, the share of that in the core, its wide halo, and its core's unocculted share."""

    flux: np.ndarray
    concentration: np.ndarray
    halo: np.ndarray
    unocculted: np.ndarray


class FrameFlags:
    """Compares frames with the usual one of a `sequence`, whose errors `whiten` makes white."""

    def __init__(self, sequence: FrameModel, whiten: np.ndarray) -> None:
        self._sequence = sequence
        self._whiten = whiten
        self.freedom = len(whiten) - SETTINGS.frame.parameters
        points = sequence.resampler.points
        self._planes = np.linalg.qr(background_planes(points).T)[0]
        self._window = ((FLUX_WINDOW - abs(points)) / sequence.step + 0.5).clip(0, 1).prod(axis=1) * sequence.step**2
        self._enclosed = cached(self._enclose_starlight, 64)
        self._usual = self._measure_light(sequence.amplitudes[None])
        self._usual_leak = self._sum_leak(sequence.amplitudes[None], sequence.tilt[None])[0]
        self._noise_share = float(np.sum(whiten * (sequence.noise @ whiten))) / len(whiten)
        # A wide halo is mostly taken for the background. What is left must exceed the model's errors and the noise.
        halo = project_out(self._planes.T, sequence.expansions((0, 0))[0, 0, HALO.start + 1])
        of_noise = np.sqrt(halo @ sequence.noise @ halo) / (halo @ halo)
        self._least_halo = max(
            SETTINGS.flags.least_halo * self._usual.flux[0], SETTINGS.unusual.least_signal * of_noise
        )

    def _enclose_starlight(self, point: ExpansionPoint) -> np.ndarray:
        enclosed = self._sequence.expansions(point)[:1] @ self._window[:, None]
        enclosed[:, :, GLOW] = 0
        return enclosed

    def _sum_leak(self, amplitudes: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """Return the starlight that passes the mask, within the square in which fluxes are reported."""
        return images(self._enclosed, amplitudes, tilt)[:, 0]

    def _measure_light(self, amplitudes: np.ndarray) -> _Light:
        open_flux = self._sequence.open_flux
        flux = amplitudes @ open_flux
        core = amplitudes @ CORE
        unocculted = amplitudes[:, UNOCCULTED]
        return _Light(
            flux=flux,
            concentration=(core + unocculted) * open_flux[0] / np.maximum(flux, 1e-9 * abs(core) + TINY),
            halo=amplitudes[:, HALO].sum(axis=1),
            unocculted=unocculted / (abs(core) + abs(unocculted) + TINY),
        )

    def expect_misfit(self, speckles: np.ndarray) -> np.ndarray:
        """Return the reduced chi-squared of frames whose `speckles` have so many times their usual variance."""
        return self._noise_share + (1 - self._noise_share) * speckles.clip(SETTINGS.frame.least_speckles)

    def _measure_misfit(self, found: Estimates, flux: np.ndarray, leak: np.ndarray) -> np.ndarray:
        """Return the chi-squared over that which is expected of a frame with so many times the usual `flux` and `leak`.

        Speckles are the leak beating with the star's own light, so their variance goes as the product of the two. Where
        the leak is fainter than usual, the aberrations' own light remains.
        """
        chi2 = np.sum((found.residual @ self._whiten) ** 2, axis=1)
        return chi2 / self.freedom / self.expect_misfit(flux * np.maximum(leak, flux))

    def _measure_unexplained(self, found: Estimates) -> np.ndarray:
        """Return the share of each frame's starlight that the model misses, without the weighting.

        The weighting forgives so much in the bright parts that it can overlook a star that is not there at all.
        """

        def power(values: np.ndarray) -> np.ndarray:
            return np.sum(values**2, axis=1) - np.sum((values @ self._planes) ** 2, axis=1)

        sequence = self._sequence
        starlight = found.amplitudes.copy()
        starlight[:, GLOW] = 0
        expected = SETTINGS.flags.noise_margin * np.trace(sequence.noise + sequence.companions)
        missed = (power(found.residual) - expected).clip(0)
        return missed / (power(images(sequence.expansions, starlight, found.tilt) + found.residual) + TINY)

    def shows_the_star(self, found: Estimates) -> np.ndarray:
        """Say which fits are of a star with a good part of the usual flux."""
        bright = found.amplitudes @ CORE > SETTINGS.flags.trace_of_star * (self._sequence.amplitudes @ CORE)
        return found.seen & bright & (self._measure_unexplained(found) < SETTINGS.flags.plausible)

    def is_explained(self, found: Estimates) -> np.ndarray:
        """Say which frames are bad for a reason that leaves no doubt, so that their vortex need not be sought."""
        is_convincing = self._measure_unexplained(found) < SETTINGS.flags.convincing
        return self.shows_the_star(found) & (self.flags(found)[0] != 0) & is_convincing

    def flags(self, found: Estimates) -> tuple[np.ndarray, ...]:
        """Return each frame's flags, whether it has a position at all, its misfit, and the starlight that leaks."""
        limits = SETTINGS.flags
        light = self._measure_light(found.amplitudes)
        usual = self._usual
        leak = self._sum_leak(found.amplitudes, found.tilt)
        misfit = self._measure_misfit(found, light.flux / usual.flux, leak / self._usual_leak)
        masked = found.lost > limits.most_lost
        faint = light.flux < limits.least_flux * usual.flux

        # A cloud dims the halo with the core, while an open loop moves the core's light into the halo.
        coreless = light.concentration < np.maximum(limits.least_concentration * usual.concentration, limits.no_core)
        is_spread = (light.concentration < limits.cloud_concentration * usual.concentration) | (light.halo > usual.halo)
        open_loop = faint & (coreless | is_spread) & (light.halo > self._least_halo)
        open_loop &= not self._sequence.is_glowing  # a halo can stand in for part of a glow
        open_loop |= found.seen & coreless

        away = np.hypot(*found.tilt.T) > limits.off_mask
        away |= light.unocculted > usual.unocculted + limits.most_unocculted
        off_mask = found.seen & ~open_loop & away
        no_star = ~open_loop & np.where(found.seen, faint, ~masked)

        of_gain = SETTINGS.errors.gain_floor * np.hypot(*(found.tilt - self._sequence.tilt).T)
        harmless = found.variance.max(axis=1) < limits.harmless_error**2 + of_gain**2
        poor = ~(misfit < limits.most_misfit) & ~harmless
        reasons = {
            Flag.OFF_MASK: off_mask,
            Flag.OPEN_LOOP: open_loop,
            Flag.NO_STAR: no_star,
            Flag.SATURATED: masked & (found.clipped > 0),
            Flag.BAD_PIXELS: masked & (found.clipped == 0),
            Flag.POOR_FIT: ~(off_mask | no_star | masked) & poor,
        }
        flags = sum(int(flag) * raised for flag, raised in reasons.items())
        has_core = (light.concentration > limits.no_core) & (light.flux > limits.trace_of_star * usual.flux)
        return np.asarray(flags), found.seen & has_core, misfit, leak
