"""The parameters z that all frames share, and the instrument that they describe.

A new optical term is one row of `PARAMETERS`, and its effect and its derivative in `BeamPath`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vip_qacits.fit._settings import Settings
from vip_qacits.fit.model._coronagraph import LYOT_MODES, STOP_STEPS, Coronagraph, Transfer
from vip_qacits.optics._lyot_stop import STOP_TERMS

STATIC_MODES = 63  # of the wavefront that are fitted: up to the tenth radial order. Finer ones are left as speckles.


class Parameter(NamedTuple):
    """So many numbers of one kind, in this `unit`. The unit "flux" is the flux in the star's core.

    `prior` is their standard deviation about the system's own value; it is NaN if the frames set it. The prior is a
    Student's t distribution if it is `heavy_tailed`, and a Gaussian if not. The image is about linear in them over
    `linear_range`, which bounds the first steps. A user can `hold` them under that name.
    """

    name: str
    length: int
    unit: str
    prior: float
    linear_range: float = np.inf
    hold: str = ""
    heavy_tailed: bool = True


_STOP_RANGE = 0.02  # D: a few pixels of the pupil
_STOP_SHAPE = 0.002  # D: a hexagon 0.9 D across has 0.02, and most stops are as round as they say

PARAMETERS = (
    # The optical terms. The static phase is given in the rms of each mode.
    Parameter("before_mask", STATIC_MODES, "radian", np.nan, 0.15, heavy_tailed=False),
    Parameter("after_mask", LYOT_MODES, "radian", np.nan, 0.15, heavy_tailed=False),
    # The star's motion across the band. A corrector, or the L band, leaves little.
    Parameter("dispersion", 2, "lambda/D", 0.05, 0.5),
    # The complex amplitude of the light that passes the mask coherently: 0.045 for a mask that leaks 0.2%.
    Parameter("leak", 2, "", 0.04, 0.1, heavy_tailed=False),
    # The changes of the Lyot stop, in the order of STOP_TERMS. Stops are specified and aligned to about a percent, and
    # a filter wheel or a derotator repeats to a degree.
    Parameter("stop_diameters", 2, "D", 0.005, _STOP_RANGE, "stop_size"),
    Parameter("outer_ripple", 2, "D", _STOP_SHAPE, _STOP_RANGE, "stop_shape"),
    Parameter("inner_ripple", 2, "D", 2 * _STOP_SHAPE, _STOP_RANGE, "stop_shape"),
    Parameter("oval", 2, "D", _STOP_SHAPE, _STOP_RANGE, "stop_shape"),
    Parameter("arms", 1, "D", _STOP_SHAPE, _STOP_RANGE, "stop_shape"),
    Parameter("stop_angle", 1, "degree", 1.0, 4, "stop_angle"),
    Parameter("stop_centre", 2, "D", 0.01, _STOP_RANGE, "stop_centre"),
    # The change of the central obstruction's diameter: its baffle and the pupil's rim are known to a few centimetres
    # in ten metres. With heavy tails it would grow far beyond any drawing, to stand in for other errors of the model.
    Parameter("obstruction", 1, "D", 0.003, _STOP_RANGE, "obstruction", heavy_tailed=False),
    # The mean amplitudes of the templates. Those of the jitter are held only by being positive.
    Parameter("jitter", 4, "flux", 10, 1, heavy_tailed=False),
    Parameter("vibration", 2, "flux", 0.003, heavy_tailed=False),  # beyond what the jitter makes plausible
    Parameter("unocculted", 1, "flux", 0.002),  # about the system's own leakage
    Parameter("halo", 3, "flux", 0.15, heavy_tailed=False),  # a far brighter halo could stand in for the glow
    Parameter("wind", 2, "flux", 0.003, heavy_tailed=False),  # beyond what the halo makes plausible
    Parameter("glow", 3, "flux", 0.01),  # what a sky subtraction leaves
    # The geometry. The vortex's shift from its present place has a prior that only keeps the equations solvable.
    Parameter("vortex", 2, "lambda/D", 3.0, 0.2, heavy_tailed=False),
    Parameter("angle", 1, "radian", np.radians(5), 0.15, "pupil_angle"),  # from that which the search proposed
    # The logarithm of the sampling over that given. A red or blue star moves a filter's mean wavelength by a percent.
    Parameter("scale", 1, "", 0.01, 0.05, "sampling"),
    # The variance of a blur after the mask. A pixel of a quarter of lambda/D, integrated or not, makes 0.005.
    Parameter("blur", 1, "(lambda/D)^2", 0.001),
)

# The table with one row for each number of z, so that `TABLE.prior` is a vector like z.
TABLE: Any = Parameter._make(np.repeat(column, [row.length for row in PARAMETERS]) for column in zip(*PARAMETERS))
HOLDABLE = sorted({row.hold for row in PARAMETERS if row.hold})


def locate(first: str, last: str = "") -> slice:
    """Return where one parameter is in z, or all those from the `first` to the `last`."""
    places = np.flatnonzero(np.isin(TABLE.name, [first, last])).tolist()
    return slice(places[0], places[-1] + 1)


BEFORE_MASK = locate("before_mask")
AFTER_MASK = locate("after_mask")
WAVEFRONT = locate("before_mask", "after_mask")
DISPERSION = locate("dispersion")
LEAK = locate("leak")
STOP = locate("stop_diameters", "stop_centre")
ARMS = STOP.start + STOP_TERMS.index("spiders")
OBSTRUCTION = locate("obstruction").start
EDGES = locate("stop_diameters", "obstruction")  # the changes that a `Transfer` takes
OPTICS = locate("before_mask", "obstruction")
AMPLITUDES = locate("jitter", "glow")
VORTEX = locate("vortex")
ANGLE = locate("angle").start
SCALE = locate("scale").start
GEOMETRY = locate("vortex", "blur")
BLUR = locate("blur").start
TERMS = OPTICS.stop
SHARED = len(TABLE.name)


class Beam(NamedTuple):
    """Light of one wavelength and one polarisation, which does not interfere with the other beams.

    `colour` is its place in the band, from -1/2 to 1/2, and `share` its part of the light. `charge` picks one of a
    `Transfer`'s matrices, of which the first is that without the mask.
    """

    colour: float
    share: float
    charge: int


@dataclass(frozen=True, eq=False)
class Instrument:
    """A `coronagraph` with its optical `terms`.

    If `polarised`, the camera sees one charge of the vortex, as it does behind a scalar vortex or a circular polariser.
    Otherwise it sees both, and any leak through the mask is incoherent. A four-quadrant mask counts as polarised.
    """

    coronagraph: Coronagraph
    terms: np.ndarray
    polarised: bool
    transfer: Transfer
    broadband: bool = True  # or at the filter's central wavelength alone

    @classmethod
    def ideal(cls, coronagraph: Coronagraph) -> "Instrument":
        """Return the instrument as it was described."""
        return cls(coronagraph, np.zeros(TERMS), coronagraph.train.mask != "vortex", coronagraph.nominal)

    @cached_property
    def matrices(self) -> np.ndarray:
        """The transfer's matrices for the stop that the terms describe."""
        return self.transfer.at(self.terms[EDGES])

    def with_terms(self, terms: np.ndarray) -> "Instrument":
        """Return the instrument with other terms. Its stop is drawn anew, unless the field is linear in the change."""
        if np.max(abs(terms[STOP] - self.transfer.changes) / STOP_STEPS) <= Settings.Minimum.linear_stop:
            return replace(self, terms=terms)
        return replace(self, terms=terms, transfer=self.coronagraph.transfer(terms[STOP]))

    def without_aberrations(self) -> "Instrument":
        """Return the instrument with a flat wavefront on both sides of the mask."""
        return self.with_terms(np.r_[np.zeros(WAVEFRONT.stop), self.terms[WAVEFRONT.stop :]])

    def beams(self, broadband: bool, masked: bool = True) -> list[Beam]:
        """Return the beams: at the central wavelength alone, or at two that stand for a flat band."""
        has_band = broadband and self.broadband and self.coronagraph.train.bandwidth
        colours = np.array([-1, 1]) / np.sqrt(12) if has_band else np.zeros(1)
        charges = [0] if not masked else [1] if self.polarised else [1, 2]
        return [Beam(colour, 1 / (len(colours) * len(charges)), charge) for colour in colours for charge in charges]
