"""The closed forms of Huby et al. (2015), for a pupil of radius one and a mask exp(i charge psi).

Tilts are in lambda/D throughout. The paper's derivation has them in radians rms, which are pi / 2 times as large.
"""

from vip_qacits.theory._models import asymmetry, beta, cubic_tilt, detector_image, lyot_field, small_tilt_transmission
from vip_qacits.theory._zernike import conversion_table, converted_zernike

__all__ = [
    "asymmetry",
    "beta",
    "conversion_table",
    "converted_zernike",
    "cubic_tilt",
    "detector_image",
    "lyot_field",
    "small_tilt_transmission",
]
