"""The images of the page: thumbnails, and the median frame beside its model."""

import base64
import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from vip_qacits._work import chunks
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._selection import usable
from vip_qacits.frames._cube import Cube, plain, spread
from vip_qacits.frames._registration import known_median
from vip_qacits.frames._shift import shift_block
from vip_qacits.report._model_image import model_image

# Colour scales, as evenly spaced stops. The first and last grow steadily lighter, so they survive printing in grey.
BRIGHTNESS = ["#000006", "#2c115f", "#721f81", "#b73779", "#f1605d", "#feb078", "#fcfdbf"]
DIFFERENCE = ["#15478a", "#6aa8d0", "#f7f7f7", "#e5866a", "#8f0f27"]
TIME = ["#440154", "#3b528b", "#21918c", "#5ec962", "#c8d920"]

_THUMBNAIL_REACH = 4  # lambda/D each way: the first rings, and a star well off the mask
_THUMBNAIL_SIDE = 41  # pixels at most; finer frames are binned
_THUMBNAIL_HEADROOM = 2  # times the usual peak, so that a leaky frame looks brighter than the rest
_MEDIAN_REACH = 6  # lambda/D each way: the fitted region and a margin
_MEDIAN_FRAMES = 60  # enough for the speckles to stand above the noise
_BLOCK = 64  # frames read at a time
_LARGEST_PICTURE = 400  # pixels a side; larger images are cropped about their centre
_DEEPEST = 0.3  # of the peak; the dark lobes that ADI leaves would otherwise take half of a colour scale
_MISSING = 205  # the grey of pixels without a value

Picture = dict[str, Any]  # an image with its colour scale, as page.html takes it


def palette(stops: list[str], count: int = 256) -> np.ndarray:
    """Return a colour scale as rows of red, green and blue."""
    channels = np.array([list(bytes.fromhex(stop[1:])) for stop in stops]).T
    places = np.linspace(0, len(stops) - 1, count)
    return np.transpose([np.interp(places, range(len(stops)), channel) for channel in channels]).round().astype("u1")


def css_colours(stops: list[str], count: int) -> list[str]:
    """Return a colour scale as text, such as "#440154"."""
    return ["#" + colour.tobytes().hex() for colour in palette(stops, count)]


def robust_range(image: np.ndarray) -> tuple[float, float]:
    """Return the lowest and highest value, ignoring hot and dead pixels and small clusters of them."""
    known = np.isfinite(image)
    if not known.any():
        return 0.0, 1.0
    filled = np.where(known, image, np.median(image[known]))
    smooth = ndimage.median_filter(filled, 3, mode="mirror")
    # The filter also lowers a real peak, which falls by less than half from one pixel to the next.
    middle = np.median(smooth)
    real = filled[abs(filled - middle) <= 2 * abs(smooth - middle).max()]
    low, high = (float(real.min()), float(real.max())) if real.size else (float(middle),) * 2
    return (low, high) if high > low else (low, low + max(abs(low), 1.0))


def _picture(title: str, image: np.ndarray, colours: list[str], low: float, high: float, caption: str) -> Picture:
    levels = np.nan_to_num(255 * (image - low) / (high - low)).clip(0, 255).astype("u1")
    pixels = np.where(np.isfinite(image)[..., None], palette(colours)[levels], _MISSING).astype("u1")
    Image.fromarray(pixels[::-1]).save(buffer := io.BytesIO(), "png")
    uri = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return {"title": title, "uri": uri, "colours": colours, "low": low, "high": high, "caption": caption}


def _vortex_positions(centering: Centering) -> np.ndarray:
    """Return the vortex in each frame. Where it is unknown, that of the frame before stands in, or else the middle."""
    known = np.flatnonzero(np.isfinite(centering.vortex_xy).all(axis=1))
    if not len(known):
        return np.tile(np.array(centering.frame_shape[::-1]) // 2, (len(centering), 1)).astype(float)
    return centering.vortex_xy[known[(np.searchsorted(known, np.arange(len(centering)), "right") - 1).clip(0)]]


def _cutouts(cube: Cube, frames: np.ndarray, centres: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return square cutouts about `centres`, moved where they would cross an edge, and their corners."""
    corners = (np.round(centres) - side // 2).clip(0, np.array(cube.shape[:0:-1]) - side).astype(int)
    block = cube.cutouts(frames, corners, (side, side)).astype(float)
    return np.where(np.isfinite(block), block, np.nan), corners


def _thumbnail_frames(centering: Centering, most: int) -> np.ndarray:
    """Return up to `most` frames, shared evenly between the sets of flags, so that a rare fault has all of its own."""
    unplaced = np.isnan(centering.tilt).any(axis=1)
    kinds = np.unique(2 * centering.flags + unplaced, return_inverse=True)[1]
    counts = np.bincount(kinds)
    chosen = []
    room = most
    for done, kind in enumerate(np.argsort(counts, kind="stable")):  # the rarest first: what it leaves goes to the rest
        frames = np.flatnonzero(kinds == kind)
        share = min(len(frames), math.ceil(room / (len(counts) - done)))
        chosen.append(frames[spread(len(frames), share)])
        room -= share
    return np.sort(np.concatenate(chosen))


def thumbnails(centering: Centering, cube: Cube, sampling: float, most: int, most_bytes: int) -> dict[str, Any]:
    """Return cutouts about the vortex on one square-root scale, each less its own background, for thumbnail.js.

    Their `levels` run from 0 to 255, and their `width` is in lambda/D. `marks` has the vortex and the star in each, as
    shares of its side.
    """
    reach = min(round(_THUMBNAIL_REACH * sampling), (min(cube.shape[1:]) - 1) // 2)
    binning = -(-(2 * reach + 1) // _THUMBNAIL_SIDE)
    side = (2 * reach + 1) // binning
    frames = _thumbnail_frames(centering, min(most, most_bytes // side**2))
    vortex = _vortex_positions(centering)
    images = np.empty((len(frames), side, side))
    corners = np.empty((len(frames), 2))
    for part in chunks(len(frames), _BLOCK):
        block, corners[part] = _cutouts(cube, frames[part], vortex[frames[part]], side * binning)
        # The median keeps a hot pixel out of its bin.
        images[part] = np.median(block.reshape(-1, side, binning, side, binning), axis=(2, 4))
    ordered = np.sort(images.reshape(len(images), -1), axis=1)  # NaN goes last
    images -= ordered[np.arange(len(images)), np.isfinite(ordered).sum(axis=1) // 10][:, None, None]
    sound = usable(centering)[frames]
    usual = images[sound] if sound.any() else images
    peak = robust_range(known_median(usual[spread(len(usual), _MEDIAN_FRAMES)]))[1]
    shares = np.nan_to_num(images / (_THUMBNAIL_HEADROOM * peak if peak > 0 else 1)).clip(0, 1)
    places = np.hstack([centering.vortex_xy, centering.star_xy])[frames] - np.tile(corners, 2)
    return {
        "side": side,
        "width": side * binning / sampling,
        "palette": css_colours(BRIGHTNESS, 256),
        "frames": frames.astype("i4"),
        "levels": (255 * np.sqrt(shares)).astype("u1"),
        "marks": ((places + 0.5) / (side * binning)).astype("f4"),
    }


def median_frame(centering: Centering, cube: Cube, sampling: float, system: Any) -> list[Picture]:
    """Return the median frame about the vortex and, if the system can be modelled, its model and their difference."""
    choices = centering.good, usable(centering), np.ones(len(centering), bool)
    frames = np.flatnonzero(next(chosen for chosen in choices if chosen.any()))
    frames = frames[spread(len(frames), _MEDIAN_FRAMES)]
    side = min(2 * round(_MEDIAN_REACH * sampling) + 1, *cube.shape[1:])
    vortex = _vortex_positions(centering)[frames]
    block, corners = _cutouts(cube, frames, vortex, side)
    centre = np.median(vortex - corners, axis=0)
    if (shifts := centre - (vortex - corners)).any():
        level = known_median(block.reshape(len(block), -1).T)[:, None, None]
        shift_block(block - level, shifts, block)  # without the sky, which would ring at the edges
    image = known_median(block)
    width = f"{side / sampling:.0f} λ/D ({side} px) wide"
    low, high = robust_range(image)
    pictures = [_picture("Median frame", image, BRIGHTNESS, low, high, width)]
    without_hot_pixels = np.where(image > high + (high - low), np.nan, image)
    try:
        model = model_image(without_hot_pixels, centering, centre, system)
    except (ValueError, OSError):  # the system is not at hand, or only the quadrant methods can use these frames
        return pictures
    if not np.isfinite(residual := image - model).any():
        return pictures
    limit = max(abs(edge) for edge in robust_range(residual))
    pictures.append(_picture("Model", model, BRIGHTNESS, low, high, width))
    return [*pictures, _picture("Residual", residual, DIFFERENCE, -limit, limit, width)]


def on_one_scale(images: Mapping[str, Any]) -> list[Picture]:
    """Return some images on a common colour scale, so that they can be compared."""
    shown = {}
    for title, image in images.items():
        if np.ndim(image) != 2 or not np.size(image):
            raise ValueError(f"The image {title!r} has shape {np.shape(image)}; it must be [y, x].")
        starts = [max(0, (side - _LARGEST_PICTURE) // 2) for side in np.shape(image)]
        shown[title] = plain(image)[*(slice(start, start + _LARGEST_PICTURE) for start in starts)].astype(float)
    if not shown:
        return []
    lows, highs = zip(*map(robust_range, shown.values()))
    high = max(highs)
    low = max(min(lows), -_DEEPEST * high) if high > 0 else min(lows)
    pictures = []
    for text, image in shown.items():
        title, _, caption = str(text).partition("\n")
        pictures.append(_picture(title, image, BRIGHTNESS, low, high, caption or f"{image.shape[1]} px wide"))
    return pictures
