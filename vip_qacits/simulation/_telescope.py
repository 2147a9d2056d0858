"""A simulated telescope that takes one exposure after another, and the conditions of its night."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from vip_qacits._arguments import floats, integer, number, positive
from vip_qacits.instruments._systems import SystemLike, get_system
from vip_qacits.optics._optics import coarse_train, in_lambda_over_d, sampling_of

_ELECTRONS = dict.fromkeys(("electron", "photon", "count"), 1.0)


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """The disturbances of a simulated observation. The default has none.

    Wavefront errors are rms over the pupil, in waves at the central wavelength, without piston and tip-tilt.

    Parameters
    ----------
    drift : float, optional
        Motion of the star from frame to frame, rms per axis in lambda/D.
    jitter : float or (x, y), optional
        Motion of the star within a frame, rms per axis in lambda/D.
    static_wfe : float, optional
        An aberration common to all frames, with a power spectrum in f^-2.
    varying_wfe : float, optional
        An aberration with the same spectrum that changes from frame to frame.
    correlation_frames : float, optional
        Correlation time of `drift`, `varying_wfe` and the seeing, in frames. With 0, frames are independent.
    ao_wfe : float, optional
        AO residual, which changes within a frame and makes the halo.
    wind : float, optional
        Share of the AO residual's power, 0 to 1, in a butterfly along x.
    seeing_variation : float, optional
        Relative rms change of `ao_wfe` and `jitter` between frames.
    star_diameter : float, optional
        Diameter of a uniform stellar disc, in lambda/D.
    flux : float, optional
        Photo-electrons per frame that enter the pupil.
    noise : float or None, optional
        Background noise per pixel, in electrons rms. Photon noise comes with it; None gives noise-free frames.
    subexposures : int, optional
        Instants averaged in a frame that has jitter, AO residuals or a resolved star. An even number.
    """

    drift: float = 0.0
    jitter: float | tuple[float, float] = 0.0
    static_wfe: float = 0.0
    varying_wfe: float = 0.0
    correlation_frames: float = 10.0
    ao_wfe: float = 0.0
    wind: float = 0.0
    seeing_variation: float = 0.0
    star_diameter: float = 0.0
    flux: float = 1e8
    noise: float | None = None
    subexposures: int = 16

    def __post_init__(self) -> None:
        shares = ("drift", "static_wfe", "varying_wfe", "ao_wfe", "wind", "seeing_variation", "star_diameter")
        plain: dict[str, Any] = {}
        for name in shares:
            in_waves = {"cycle": 1.0} if name.endswith("_wfe") else None  # which may be given as a phase
            plain[name] = number(getattr(self, name), name, 0, 1, "", in_waves)
        jitter = floats(self.jitter, "jitter")
        if jitter.shape not in ((), (2,)):
            raise ValueError(f"jitter must be one number or an (x, y) pair, not {self.jitter!r}.")
        axes = tuple(number(value, "jitter", 0, 3) for value in jitter.ravel())
        plain["jitter"] = axes if jitter.ndim else axes[0]
        plain["correlation_frames"] = number(self.correlation_frames, "correlation_frames", 0)
        plain["flux"] = positive(self.flux, "flux", "", _ELECTRONS)
        if self.noise is not None:
            plain["noise"] = number(self.noise, "noise", 0, equivalents=_ELECTRONS)
        plain["subexposures"] = integer(self.subexposures, "subexposures", 6, 1024)
        if plain["subexposures"] % 2:
            raise ValueError(f"subexposures is {self.subexposures}; it must be even.")
        vars(self).update(plain)


_CONTROL_RADIUS = 6.0  # cycles per pupil up to which the AO corrects
_MAX_SIDE = 1024


class _Screens:
    """Random phase screens of one spectrum, with unit rms over the pupil and no piston or tip-tilt.

    HCIPy's ``SpectralNoiseFactoryFFT`` makes such screens one at a time in double precision. A frame needs up to
    sixteen, so they are drawn here in batches, in single precision, two to an FFT.
    """

    def __init__(self, axis: np.ndarray, pupil: np.ndarray, power: Any) -> None:
        self._side = len(axis)
        along = fft.fftfreq(2 * self._side, axis[1] - axis[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            self._amplitude = np.sqrt(power(np.hypot(along, along[:, None]), along)).astype(np.float32)
        self._amplitude[0, 0] = 0
        self._weights = (pupil / pupil.sum()).ravel()
        self._planes = np.array([np.ones_like(pupil), *np.meshgrid(axis, axis)]).reshape(3, -1)
        weighted = self._planes * self._weights
        self._fit = np.linalg.solve(weighted @ self._planes.T, weighted)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        shape = ((count + 1) // 2, *self._amplitude.shape, 2)
        spectra = rng.standard_normal(shape, dtype=np.float32).view(np.complex64)[..., 0] * self._amplitude
        both = fft.fft2(spectra)[:, : self._side, : self._side]
        screens = np.concatenate([both.real, both.imag])[:count].reshape(count, -1)
        screens = screens - screens @ self._fit.T @ self._planes
        screens /= np.sqrt(screens**2 @ self._weights)[:, None]
        return screens.reshape(count, self._side, self._side).astype(np.float32)


class Telescope:
    """A system under given conditions. `advance` moves to the next frame, and `expose` records it."""

    def __init__(
        self, system: SystemLike, conditions: Conditions | None, size: int | None, sampling: float | None, seed: Any
    ) -> None:
        system = get_system(system)
        conditions = conditions or Conditions()
        if not isinstance(conditions, Conditions):
            raise TypeError(f"conditions must be a vip_qacits.Conditions, not {type(conditions).__name__}.")
        self.sampling = sampling_of(system, sampling)
        self.units = in_lambda_over_d(system, self.sampling)  # what pixels and angles are in lambda/D
        self.size = 2 * round(8 * self.sampling) + 1 if size is None else integer(size, "size", 8, _MAX_SIDE, "pix")
        # The pupil needs enough pixels for its image to fill the frame.
        self._train = train = coarse_train(system, 16 * int(np.ceil(1.3 * self.size / self.sampling / 16)))
        self._system = system
        self._conditions = conditions
        self._rng, self._detector = np.random.default_rng(seed).spawn(2)
        self._optics = _Screens(train.axis, train.pupil, lambda f, fx: f**-2.0)
        self._ao = _Screens(train.axis, train.pupil, lambda f, fx: (1 + (f / _CONTROL_RADIUS) ** 2) ** (-11 / 6))
        self._wind = _Screens(train.axis, train.pupil, lambda f, fx: fx**2 * (f**2 + 0.25) ** (-11 / 6))
        self._static, self._varying = self._optics.draw(self._rng, 2)
        self._slow = self._rng.standard_normal(3)  # the drift along x and y, and the seeing, in sigmas

    def advance(self) -> np.ndarray:
        """Let the drift, the varying aberration and the seeing evolve by one frame. Return the drift, in lambda/D."""
        frames = self._conditions.correlation_frames
        kept = np.exp(-1 / frames) if frames else 0.0
        fresh = np.sqrt(1 - kept**2)
        self._slow = kept * self._slow + fresh * self._rng.standard_normal(3)
        if self._conditions.varying_wfe:
            self._varying = kept * self._varying + fresh * self._optics.draw(self._rng, 1)[0]
        return self._conditions.drift * self._slow[:2]

    def _instants(self, seeing: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the offsets and phases within one frame.

        They come in opposite pairs, so that a few instants average as a long exposure does, and the mean tilt
        is exactly the one asked for.
        """
        conditions = self._conditions
        rng = self._rng
        half = conditions.subexposures // 2
        slow = (conditions.static_wfe * self._static + conditions.varying_wfe * self._varying)[None]
        if not (np.any(conditions.jitter) or conditions.ao_wfe or conditions.star_diameter):
            return np.zeros((1, 2)), (2 * np.pi * slow).astype(np.float32)
        offsets = np.linalg.qr(rng.standard_normal((half, 2)))[0] * np.sqrt(half) * seeing * conditions.jitter
        turns = np.pi * (np.arange(half) + rng.random()) / half
        offsets += conditions.star_diameter / np.sqrt(8) * np.c_[np.cos(turns), np.sin(turns)]
        fast = np.zeros((half, 1, 1))
        for screens, share in ((self._ao, 1 - conditions.wind), (self._wind, conditions.wind)):
            if share * conditions.ao_wfe:
                fast = fast + seeing * conditions.ao_wfe * np.sqrt(share) * screens.draw(rng, half)
        phases = 2 * np.pi * (slow + np.concatenate([fast, -fast]))
        return np.concatenate([offsets, -offsets]), phases.astype(np.float32)

    def _light(self, tilts: np.ndarray, vortex_xy: np.ndarray, phases: np.ndarray, masked: bool) -> np.ndarray:
        shape = (self.size, self.size)
        integrate = self._system.pixel_integration
        frame = self._train.frame(tilts, shape, vortex_xy, self.sampling, integrate, phases, masked)
        return self._conditions.flux * frame

    def expose(self, tilt: np.ndarray, vortex_xy: np.ndarray, companions: Iterable[np.ndarray] = ()) -> np.ndarray:
        """Return one frame. `companions` has rows of (x, y, contrast), with offsets from the star in lambda/D."""
        offsets, phases = self._instants(np.exp(self._conditions.seeing_variation * self._slow[2]))
        frame = self._light(tilt + offsets, vortex_xy, phases, masked=True)
        for x, y, contrast in companions:
            frame += contrast * self._light(tilt + offsets + (x, y), vortex_xy, phases, masked=True)
        if self._conditions.noise is not None:
            frame += np.sqrt(frame + self._conditions.noise**2) * self._detector.standard_normal(frame.shape)
        return frame.astype(np.float32)

    def psf(self) -> np.ndarray:
        """Return a noise-free image without the mask, in median seeing, with the star on the middle pixel."""
        offsets, phases = self._instants(1.0)
        return self._light(offsets, np.full(2, self.size // 2), phases, masked=False).astype(np.float32)
