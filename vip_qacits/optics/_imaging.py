"""Broadband images of an unpolarised star, and the mask's throughput, from plain arrays."""

from dataclasses import dataclass

import numpy as np

from vip_qacits.optics._focal_mask import through_mask, with_phase_step

_AZIMUTHS = np.radians([15, 45, 165])  # no two alike under the symmetries of square or hexagonal pupils
_APERTURE_POINTS = 24


def centred_axis(count: int, step: float) -> np.ndarray:
    """Return pixel centres that are symmetric about zero, as on HCIPy's pupil grids."""
    return (np.arange(count) - (count - 1) / 2) * step


@dataclass(frozen=True, eq=False)
class OpticalTrain:
    """A coronagraph on its working grid: all that determines its images.

    `axis` holds the pixel centres in D. `pupil` is the real amplitude, and `area` its area in D^2. `entrance` is the
    apodized pupil, and is complex if either has a phase.

    A four-quadrant mask has its edges `mask_angle` degrees from +x towards +y. Its phase step is `central_step`
    radians at the central wavelength, and grows with the wavenumber if the mask is `chromatic`. Its side is
    `mask_width` lambda/D.
    """

    axis: np.ndarray
    pupil: np.ndarray
    entrance: np.ndarray
    stop: np.ndarray
    area: float
    lyot_outer: float
    mask: str
    charge: int
    leakage: float
    bandwidth: float
    mask_angle: float = 0.0
    central_step: float = np.pi
    chromatic: bool = False
    mask_width: float = np.inf

    @property
    def step(self) -> float:
        """The size of a pupil pixel, in D."""
        return float(self.axis[1] - self.axis[0])

    @property
    def band_limit(self) -> float:
        """The highest spatial frequency in an image, in cycles per lambda/D."""
        return self.lyot_outer / (1 - self.bandwidth / 2)

    def band(self) -> list[tuple[float, float]]:
        """Return (wavenumber over the central one, weight) at Gauss-Legendre nodes across a flat band."""
        count = 1 if self.bandwidth == 0 else 2 if self.bandwidth <= 0.1 else 3 if self.bandwidth <= 0.25 else 5
        nodes, weights = np.polynomial.legendre.leggauss(count)
        return list(zip(1 / (1 + nodes * self.bandwidth / 2), weights / 2))

    def phase_step(self, wavenumber: float = 1.0) -> float:
        """Return the mask's phase step in radians, at a wavenumber in units of the central one."""
        return float(self.central_step * wavenumber if self.chromatic else self.central_step)

    def through_mask(self, field: np.ndarray, charge: int, step: float | None = None) -> np.ndarray:
        """Return the Lyot-plane field of the ideal mask, for fields on the working grid or on pixels of `step` D."""
        return through_mask(field, self.mask, charge, self.mask_angle, self.mask_width * (step or self.step))

    def lyot_fields(
        self, field: np.ndarray, masked: bool = True, wavenumber: float = 1.0
    ) -> list[tuple[np.ndarray, float]]:
        """Return the mutually incoherent fields that reach the stop, each with its share of the light."""
        if not masked:
            return [(field, 1.0)]
        charges = (self.charge, -self.charge) if self.mask == "vortex" else (self.charge,)
        share = (1 - self.leakage) / len(charges)
        parts = []
        for charge in charges:
            ideal = self.through_mask(field, charge)
            parts.append((with_phase_step(field, ideal, self.phase_step(wavenumber)), share))
        return [*parts, (field, self.leakage)] if self.leakage else parts

    def brightness(
        self, tilts: np.ndarray, x: np.ndarray, y: np.ndarray, phases: np.ndarray | None = None, masked: bool = True
    ) -> np.ndarray:
        """Return the fraction of the star's light per (lambda/D)^2 on the grid `x`, `y` (lambda/D).

        The result is the mean over `tilts` (n, 2) and their `phases` (n, y, x; radians at the central
        wavelength). Single-precision phases select single-precision propagation.
        """
        real = np.float32 if phases is not None and phases.dtype == np.float32 else np.float64
        kind = np.result_type(real, np.complex64)
        ramps = (2 * np.pi * tilts[:, :, None] * self.axis).astype(real)
        angle = ramps[:, 0, None, :] + ramps[:, 1, :, None] + (0 if phases is None else phases)
        stop = self.stop.astype(kind if np.iscomplexobj(self.stop) else real)
        entrance = self.entrance.astype(kind if np.iscomplexobj(self.entrance) else real)
        total = np.zeros((len(y), len(x)))
        for wavenumber, weight in self.band():
            field = np.empty(angle.shape, kind)
            scaled = angle * real(wavenumber)
            field.real = np.cos(scaled)
            field.imag = np.sin(scaled)
            field *= entrance
            # The Fourier transform from the pupil's axis to the focal positions, as two matrices.
            rows, columns = (
                np.exp(-2j * np.pi * np.outer(along * wavenumber, self.axis)).astype(kind) for along in (y, x)
            )
            for lyot, share in self.lyot_fields(field, masked, wavenumber):
                focal = rows @ (lyot * stop) @ columns.T
                total += weight * share * wavenumber**2 * (focal.real**2 + focal.imag**2).mean(axis=0)
        return total * self.step**4 / self.area

    def frame(
        self,
        tilts: np.ndarray,
        shape: tuple[int, int],
        axis_xy: np.ndarray,
        sampling: float,
        integrate: bool,
        phases: np.ndarray | None = None,
        masked: bool = True,
    ) -> np.ndarray:
        """Return `brightness` as a fraction of the star's light per pixel, the optical axis on `axis_xy`."""
        order = 1 if not integrate else 2 if sampling >= 3.5 else 3
        nodes, weights = np.polynomial.legendre.leggauss(order)
        x, y = (
            ((np.arange(count) - centre)[:, None] + nodes / 2).ravel() / sampling
            for count, centre in zip(shape[::-1], axis_xy)
        )
        fine = self.brightness(tilts, x, y, phases, masked).reshape(shape[0], order, shape[1], order)
        return np.einsum("yixj,i,j->yx", fine, weights, weights) / (2 * sampling) ** 2


def _flux(train: OpticalTrain, tilt: np.ndarray, aperture: float, masked: bool) -> float:
    if aperture == np.inf:
        total = 0.0
        for wavenumber, weight in train.band():
            wave_x, wave_y = np.exp(2j * np.pi * wavenumber * tilt[:, None] * train.axis)
            for field, share in train.lyot_fields(train.entrance * np.outer(wave_y, wave_x), masked, wavenumber):
                total += weight * share * float(np.sum(abs(field * train.stop) ** 2))
        return total
    offsets = np.linspace(-0.5, 0.5, _APERTURE_POINTS * int(np.ceil(aperture / 4))) * aperture
    edge = (aperture / 2 - np.hypot(offsets, offsets[:, None])) / (offsets[1] - offsets[0]) + 0.5
    flat = np.zeros((1, 1, 1), np.float32)
    image = train.brightness(tilt[None], tilt[0] + offsets, tilt[1] + offsets, flat, masked)
    return float(np.sum(image * edge.clip(0, 1)))


def _directions(train: OpticalTrain, radius: float) -> np.ndarray:
    """Return unit vectors [n, 2] whose mean flux is the azimuthal mean at this separation, in lambda/D.

    A vortex is round, so three serve. A four-quadrant mask hides a source within about lambda/D of its edges, which
    gives harmonics in azimuth at multiples of four, up to 2 pi times the separation. An odd number n of directions,
    even over half a turn, cancels all of those below 4 n.
    """
    azimuths = _AZIMUTHS
    if train.mask == "scalar_vortex":  # one polarisation alone treats opposite sides differently
        azimuths = np.r_[azimuths, azimuths + np.pi]
    if train.mask == "fqpm":
        count = 2 * int(np.pi * radius / 4) + 3
        azimuths = np.pi * (np.arange(count) + 0.125) / count  # the offset cancels the harmonic 4 n too
        azimuths += np.radians(train.mask_angle)
    return np.c_[np.cos(azimuths), np.sin(azimuths)]


def throughput(train: OpticalTrain, radii: np.ndarray, aperture: float | None) -> np.ndarray:
    """Return the flux in an aperture (diameter in lambda/D; None for one FWHM) over that without the mask."""
    if (width := aperture) is None:
        x = np.linspace(0, 1 / train.lyot_outer, 101)
        profile = train.brightness(np.zeros((1, 2)), x, np.zeros(1), masked=False)[0]
        width = 2 * float(np.interp(-0.5, np.maximum.accumulate(-profile / profile[0]), x))
    reference = _flux(train, np.zeros(2), width, masked=False)
    reach = 0.4 / train.step  # further out the grid aliases, and the mask has long ceased to matter
    means = [
        np.mean([_flux(train, radius * way, width, masked=True) for way in _directions(train, radius)])
        for radius in np.minimum(radii, reach)
    ]
    return np.minimum(np.array(means) / reference, 1)
