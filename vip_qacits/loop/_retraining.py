"""The fit in a control loop: when it is trained again, and what it answers when it cannot be trained.

The sensor collects the frames that its model does not serve well, and trains on them when it has enough. A frame that
is served well empties the collection. A model that has lost the star counts as none, so the sensor starts afresh.
"""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from vip_qacits._warnings import NoStarError, UnusableFramesError, WarningRecord, for_mask, warn
from vip_qacits.centering._flags import Flag
from vip_qacits.frames._cube import Cube, plain
from vip_qacits.frames._peaks import strongest_peak
from vip_qacits.loop._reading import Reading, no_position
from vip_qacits.loop._trained_model import (
    ENOUGH_FRAMES,
    Setup,
    TrainedModel,
    Vortex,
    locate_vortex,
    shows_star_on_mask,
)

_FEW_FRAMES = 3  # to tell the star's flux from its speckles; one frame leaves the tilts' scale about 10% off
_REACH = 0.7  # lambda/D: a model reads tilts within about 1 of where it was trained, so it is replaced before that
_OFF_AXIS = 1.0  # lambda/D: beyond this, the brightest spot is the star itself and not the ring that the mask leaves
_BEYOND_THE_FIT = 2.5  # lambda/D: the fit takes a star that is further out for a companion, so its centroid is better
_SAME_VORTEX = 0.1  # lambda/D: frames alone seldom place the vortex better, whatever error they claim
_CORE = 1.5  # lambda/D: the radius that holds the core of a star off the mask


class RetrainedFit:
    """The fit of each new frame. Without a `vortex`, that is found anew from the frames of each training.

    A model of a user's `reference` stays, unless their star was off the mask. In the `background`, a thread does each
    training, and the old model answers meanwhile. `warnings` are those about the present model.
    """

    def __init__(self, setup: Setup, vortex: Vortex | None, reference: Cube | None, background: bool) -> None:
        self._setup = setup
        self._vortex = vortex
        self._background = background
        self._model: TrainedModel | None = None
        self._collected: deque[np.ndarray] = deque(maxlen=ENOUGH_FRAMES)
        self._waited = 0  # frames collected, including those that the deque has dropped
        self._unseen = 0  # frames in a row that were flagged as without a star
        self._patience = 1  # doubles with each training in vain, which must not slow the loop if the system is wrong
        self._vortex_in_doubt = False
        self._training: tuple[Future[Any], Callable[[Any], None]] | None = None  # and what takes its result
        # The last frame from which a start failed, why it did, and the flux of any star that it showed off the mask.
        self._failed_frame: Any = None
        self._failure = Flag.POOR_FIT
        self._unmasked_flux = np.nan
        self._warned: set[str] = set()
        self.warnings: list[WarningRecord] = []
        self._final = False
        if reference is not None:
            model = self._make_model(reference, False)
            self._adopt(model)
            self._final = model.on_mask

    @property
    def training(self) -> bool:
        """Whether a training has begun whose result is not yet in use."""
        return self._training is not None

    def wait(self) -> None:
        """Wait for any training, and use its result."""
        if self._training is not None:
            future, take = self._training
            self._training = None
            take(future.result())

    def __getstate__(self) -> dict[str, Any]:
        self.wait()
        return vars(self)

    def train(self, frames: np.ndarray) -> None:
        """Train on frames that are at hand. Unlike that of a reference, their model may be replaced."""
        self._consider(self._try_model(frames, False))

    def move_vortex(self, vortex: Vortex) -> None:
        """Train about this place from now on, and only on frames yet to come. The present model follows meanwhile."""
        self._vortex = vortex
        self._training = None
        self._final = False
        self._forget()

    def __call__(self, frame: Any) -> Reading:
        if self._training is not None and self._training[0].done():
            self.wait()
        model = self._model
        if model is None:
            return self._start_from(frame)
        reading = model(frame)
        if self._final:
            return reading
        self._unseen = self._unseen + 1 if Flag.NO_STAR in reading.flags else 0
        if self._has_lost_the_star(model, reading):
            self._unseen = 0
            return self._start_from(frame)

        self._collect(frame, model, reading)
        needed = _FEW_FRAMES if model.on_mask and model.count < _FEW_FRAMES else ENOUGH_FRAMES
        if self._waited >= needed * self._patience and not self.training:
            self._launch(partial(self._try_model, np.array(self._collected), self._vortex_in_doubt), self._consider)
        return reading if self._model is model or self._model is None else self._model(frame)

    def _launch(self, job: Callable[[], Any], take: Callable[[Any], None]) -> None:
        """Run a `job`, which must change nothing since it may be on another thread, and pass its result to `take`."""
        if not self._background:
            take(job())
            return
        thread = ThreadPoolExecutor(1)
        self._training = thread.submit(job), take
        thread.shutdown(wait=False)

    def _has_lost_the_star(self, model: TrainedModel, reading: Reading) -> bool:
        """Say whether a model is worth less for this frame than one that is trained on the frame itself."""
        moved = np.hypot(*(reading.tilt - model.last.tilt))
        if not model.on_mask:
            return not reading.flags or not moved < _REACH
        long_unseen = self._unseen >= ENOUGH_FRAMES
        if model.count == 1:
            return long_unseen
        # If only the frames have told where the vortex is, it may have been taken to another part of the detector.
        return long_unseen and self._vortex is None and np.isnan(moved)

    def _collect(self, frame: Any, model: TrainedModel, reading: Reading) -> None:
        """Keep a frame for the next training, if that is needed and the frame is fit for it."""
        vortex_shift = reading.star_xy - reading.tilt * self._setup.sampling - model.vortex.xy
        in_doubt = Flag.POOR_FIT in reading.flags or np.hypot(*vortex_shift) > _SAME_VORTEX * self._setup.sampling
        # One frame can give the star a wrong flux and wrong speckles, so its model cannot tell which frames are bad.
        unjudged = model.count == 1 and np.isfinite(reading.tilt).all() and Flag.OFF_MASK not in reading.flags
        if model.on_mask and model.count >= ENOUGH_FRAMES and not (reading.flags or in_doubt):
            self._forget()
            self._patience = 1
        elif shows_star_on_mask(reading.flags) or unjudged or not model.on_mask:
            self._collected.append(np.array(plain(frame[:, :])))  # a camera may write each frame into one buffer
            self._waited += 1
            self._vortex_in_doubt |= bool(in_doubt)

    def _forget(self) -> None:
        self._collected.clear()
        self._waited = 0
        self._vortex_in_doubt = False

    def _make_model(self, frames: Cube, vortex_in_doubt: bool) -> TrainedModel:
        vortex = self._vortex
        if vortex is None:
            vortex = locate_vortex(frames, self._setup)
        elif vortex_in_doubt and len(frames) >= _FEW_FRAMES:
            found = locate_vortex(frames, self._setup)
            allowed = max(3 * np.hypot(*found.error), _SAME_VORTEX * self._setup.sampling)
            if np.hypot(*(found.xy - vortex.xy)) > allowed:
                vortex = found
        return TrainedModel(self._setup, vortex, frames)

    def _try_model(self, frames: np.ndarray, vortex_in_doubt: bool) -> TrainedModel | None:
        """Return the model of some frames, if they show a star."""
        try:
            return self._make_model(Cube(frames), vortex_in_doubt)
        except (NoStarError, UnusableFramesError):
            return None

    def _consider(self, new: TrainedModel | None) -> None:
        """Adopt a model if it is better than the present one."""
        old = self._model
        # More frames are believed even if they fit poorly: they can show a fault that fewer did not. A model that
        # has lost the star, as when one of a few frames was in open loop, never replaces one that has it.
        is_usable = new and old and new.on_mask and new.star_stands_out >= old.star_stands_out
        if new and (not old or (is_usable and (new.count > old.count or not new.last.flags))):
            self._adopt(new)
        elif old:
            self._forget()
            self._patience *= 2

    def _adopt(self, model: TrainedModel) -> None:
        """Use a model from now on. The warnings of one with the star off the mask say nothing about later readings."""
        self._model = model
        self._training = None
        self._failed_frame = None
        self._failure = Flag.POOR_FIT
        self._unmasked_flux = np.nan
        self._forget()
        warnings = [] if np.hypot(*model.last.tilt) > _REACH and not model.on_mask else list(model.warnings)
        if self._vortex is not None and model.vortex is not self._vortex:
            x, y = model.vortex.xy - self._vortex.xy
            statement = f"The frames put the vortex ({x:+.2f}, {y:+.2f}) pixels from where it was, and are believed."
            remedy = "If it has not moved, check the system and vortex_xy."
            warnings.append(WarningRecord("vortex_moved", statement, remedy))
            self._vortex = model.vortex
        self.warnings = [each.reworded(partial(for_mask, mask=self._setup.system.mask)) for each in warnings]
        for warning in self.warnings:
            if warning.code not in self._warned:
                self._warned.add(warning.code)
                warn(warning)

    def _start_from(self, frame: Any) -> Reading:
        """Train on a frame and read it; or say what keeps it from being trained on.

        A star that was found far off the mask is followed by its centroid, with no training, until the mask dims it.
        """
        image = np.array(plain(frame[:, :]))
        if reading := self._follow_unmasked_star(image):
            return reading
        before = self._model
        if not (self.training or np.array_equal(image, self._failed_frame, equal_nan=True)):
            self._launch(partial(self._try_first_model, image), partial(self._take_first_model, image))
        if self._model and self._model is not before:
            return self._model(image)
        return self._follow_unmasked_star(image) or no_position(self._failure)

    def _try_first_model(self, image: np.ndarray) -> TrainedModel | Flag:
        """Return the model of one frame, or the reason why there is none."""
        missing = np.mean(~np.isfinite(image)) > 0.5
        try:
            model = self._make_model(Cube(image[None]), False)
        except NoStarError:
            return Flag.BAD_PIXELS if missing else Flag.NO_STAR
        except UnusableFramesError:
            return Flag.BAD_PIXELS if missing else Flag.OFF_MASK
        # A bright source far from the vortex is the star, unless the fit shows another one behind the mask.
        may_be_elsewhere = Flag.OFF_MASK in model.last.flags or not model.star_stands_out
        if may_be_elsewhere and np.hypot(*self._find_brightest(image)[0].tilt) > _BEYOND_THE_FIT:
            return Flag.OFF_MASK
        return model

    def _take_first_model(self, image: np.ndarray, outcome: TrainedModel | Flag) -> None:
        if not isinstance(outcome, Flag):
            self._adopt(outcome)
            self._patience = 1
            return
        self._failed_frame = image
        self._failure = outcome
        if outcome is Flag.OFF_MASK:
            self._model = None
            self._unmasked_flux = self._find_brightest(image)[1]
            self._failure = Flag.POOR_FIT  # for a frame whose light is on the vortex, and yet shows no mask

    def _follow_unmasked_star(self, image: np.ndarray) -> Reading | None:
        """Return a coarse reading of a star that is still far from the mask, so that a loop pulls it in."""
        if np.isnan(self._unmasked_flux):
            return None
        reading, flux = self._find_brightest(image)
        if not flux > self._unmasked_flux / 2 or np.hypot(*reading.tilt) < _OFF_AXIS:
            return None
        return reading

    def _find_brightest(self, image: np.ndarray) -> tuple[Reading, float]:
        """Return the centroid of the brightest source, read as a star off the mask, and the flux of its core.

        They are NaN if there is no source, and the tilt is NaN if the vortex is not known.
        """
        sampling = self._setup.sampling
        with np.errstate(all="ignore"):
            spot = strongest_peak(Cube(image[None]), 0, sampling)[0]
            pixels = np.indices(image.shape)[::-1]
            near = np.isfinite(image) & (np.hypot(*(pixels - spot[:, None, None])) < _CORE * sampling)
            if not near.any():
                return no_position(Flag.OFF_MASK), np.nan
            weights = (image[near] - np.median(image[near])).clip(0).astype(float)
            xy = pixels[:, near] @ weights / weights.sum()
        vortex = np.nan if self._vortex is None else self._vortex.xy
        return Reading((xy - vortex) / sampling, Flag.OFF_MASK, xy), weights.sum()
