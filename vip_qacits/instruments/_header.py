"""Reading a FITS header's cards, and the words by which observers label their frames."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from astropy.io import fits

Header = Mapping[str, Any]  # astropy's own, or `Cards`

SCIENCE = "science"
OTHER = "other"  # acquisition images, arcs, maps of bad pixels, and the results of this package
L_PRIME = r"(?<![a-z])(std-?l|l[-_ ]?(p|prime|broad)|l'?)(?![a-z0-9_-])"  # the names that filter wheels give it

# The first that fits counts, so that a "sky flat" is a flat and the "sky of the PSF" is a sky.
KIND_WORDS = {
    "dark": r"darks?|darkimg|darkall|drk|bias",
    "flat": r"(dome|sky|twi|lamp)?flat(s|field|lamp|lampoff|image)?|lamps?(on|off)?|twilight",
    "sky": r"(psf|sci|opti?)?sky(psf|sci|opti?)?|skies|background|bkgd?|bckg",
    "psf": r"psfs?|flux|unsat(urated)?|offaxis|photometry|coroncal",
    OTHER: r"acq(uisition)?|tacq|taconfirm|arcs?|arclamp|bpm|badpix(els?)?(map|mask)?",
}
# These say what was done to the frames and not what they are: "cube_sky_subtracted", "no flat".
_REDUCED = re.compile(r"\b(sub(tracted)?|corr(ected)?|fielded|removed)\b|\b(no|minus) [a-z]")
# A "PSF reference" is another star behind the mask. Its skies and unsaturated images are still those.
_OTHER_STAR = re.compile(r"\b(ref(erence)?|star|calibrator)\b")
_USES_OF_A_STAR = ("psf", "psfs", "flux", "photometry")


class Cards(Mapping[str, Any]):
    """The text of a header, as a mapping that parses a card only when it is asked for.

    A telescope's header has hundreds of cards. With astropy's `Header`, listing a night takes over twice as long.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self._images: dict[str, str] = {}
        self._values: dict[str, Any] = {}
        key = ""
        for start in range(0, len(text), fits.Card.length):
            image = text[start : start + fits.Card.length]
            if image.startswith("CONTINUE"):
                self._images[key] += image
                continue
            key = (image[9:].partition("=")[0] if image.startswith("HIERARCH ") else image[:8]).strip().upper()
            if key == "HISTORY":
                self._values[key] = self._values.get(key, "") + image[8:]
            self._images.setdefault(key, image)

    def __getitem__(self, key: str) -> Any:
        key = key.upper().removeprefix("HIERARCH ")
        if key not in self._values:
            if key not in self._images:
                raise KeyError(f"there is no card {key}")
            value = fits.Card.fromstring(self._images[key]).value
            self._values[key] = None if isinstance(value, fits.Undefined) else value
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._images)

    def __len__(self) -> int:
        return len(self._images)


def header_text(header: Header, *keys: str) -> str:
    """Return the values of the keys that are present and readable, joined by spaces."""
    values = []
    for key in keys:
        try:
            value = header.get(key)
        except fits.VerifyError:
            continue
        values.append("" if value is None else str(value).strip())
    return " ".join(filter(None, values))


def read_number(text: str, sexagesimal: float = 1.0) -> float:
    """Return the number in a text, or NaN. One such as -04:30:00 is read too, and multiplied by `sexagesimal`."""
    try:
        parts = [float(part) for part in re.split(r"[: ]+", text)]
    except ValueError:
        return math.nan
    if len(parts) == 1:
        return parts[0]
    size = sum(abs(part) / 60**place for place, part in enumerate(parts))
    return math.copysign(sexagesimal, parts[0]) * size


def first_known(*values: float) -> float:
    """Return the first value that is not NaN."""
    return next((value for value in values if math.isfinite(value)), math.nan)


def header_number(header: Header, *keys: str, sexagesimal: float = 1.0) -> float:
    """Return the number in the first of the keys that holds one, or NaN."""
    return first_known(*(read_number(header_text(header, key), sexagesimal) for key in keys))


def needed_number(header: Header, key: str) -> float:
    """Return a card's number, without which the caller cannot go on."""
    value = header_number(header, key)
    if math.isnan(value):
        raise ValueError(f"there is no number in {key}")
    return value


def time_of_day(header: Header, *keys: str) -> float:
    """Return the seconds since midnight in the first of the keys that holds a time of day, or NaN."""
    texts = [header_text(header, key).rpartition("T")[2] for key in keys]
    return first_known(*(read_number(text, 3600) for text in texts if ":" in text))


def is_recentred(header: Header) -> bool:
    """Say whether this package wrote a file."""
    return "vip_qacits" in header_text(header, "HISTORY")


def sky_matrix(header: Header) -> np.ndarray | None:
    """Return the matrix from a step (x, y) in pixels to one (east, north) in degrees, if the header has one."""
    for name, absent in (("CD", np.zeros((2, 2))), ("PC", np.eye(2))):
        matrix = np.array([[header_number(header, f"{name}{i}_{j}") for j in "12"] for i in "12"])
        if np.isfinite(matrix).any():
            matrix = np.where(np.isfinite(matrix), matrix, absent)
            scales = np.nan_to_num([header_number(header, f"CDELT{i}") for i in "12"], nan=1)
            return matrix if name == "CD" else scales[:, None] * matrix
    return None


def kind_named(text: str) -> str | None:
    """Return the kind of frame that a label or a file's name speaks of, if any."""
    text = " ".join(re.findall(r"[a-z]+|\d+", text.lower().replace("master", " ")))
    if _REDUCED.search(text):
        return None
    words = text.replace("off axis", "offaxis").split()
    if _OTHER_STAR.search(text):
        words = [word for word in words if word not in _USES_OF_A_STAR]
    for kind, pattern in KIND_WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return kind
    return None


def no_preset(keys: str, value: str) -> ValueError:
    """Return the error for optics that no preset describes."""
    return ValueError(
        f"The header's {keys} is {value!r}, for which there is no preset. Choose one with system= (see "
        "'vip-qacits systems'), or describe the instrument in a .toml file."
    )


def expect_optics(header: Header, pattern: str, *keys: str, needed: bool = False) -> str:
    """Return what the keys hold. Refuse a value that does not match, and if it is `needed`, its absence too."""
    value = header_text(header, *keys)
    if (value or needed) and not re.search(pattern, value, re.IGNORECASE):
        raise no_preset(", ".join(keys), value)
    return value.lower()


def refuse_optics(header: Header, pattern: str, *keys: str) -> None:
    """Refuse a header in which any of the keys holds a value that matches."""
    for key in keys:
        value = header_text(header, key)
        if re.search(pattern, value, re.IGNORECASE):
            raise no_preset(key, value)
