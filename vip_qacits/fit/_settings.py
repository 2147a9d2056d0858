"""The numbers that steer the fit, in groups that follow docs/method.md. The fit reads `SETTINGS`.

Each prior is a standard deviation, and each length is in lambda/D, unless it says otherwise. The priors of the shared
parameters are a column of their table, in model/_parameters.py. The grids on which the optics are computed stay in
model/, since they set only how closely it matches a full propagation.
"""

import numpy as np

from vip_qacits.fit._frame_settings import FrameSettings

SMALL = 1e-30  # keeps a sum of squares above zero, even in single precision


class DetectionSettings:
    """Choosing a sample of the frames, and finding the star in it."""

    least_side = 5.0  # of a frame, for a stop as wide as the pupil: the bright ring, and some background around it
    sample_frames = 48  # more would not improve a covariance with some twenty components
    whole_sequence = 64  # a sequence of no more frames than this is used whole
    enough_signal = 20  # S/N at which a frame's vortex and tilt can be told apart without help from the others
    brighter_frames = 0.9  # the quantile of the frames that must have it, since the others may be of the sky
    largest_bin = 256  # frames that are averaged to reach that
    good_bin = 0.7  # of the best S/N: bins do not help against a fixed pattern, and smaller ones show more
    least_signal = 8  # S/N of a group's mean; pure noise has less
    clear_signal = 150  # S/N beyond which the speckles, and not the noise, limit the search
    noise_margin = 1.3  # the noise's own power is known to no better than a third
    searched_frames = 6  # in which the brightest sources are sought
    most_sources = 4
    weak_peak = 0.3  # of the strongest: a frame whose peak is weaker shows no source
    other_place = 2.0  # the search about a source covers a vortex this near to it closely
    undithered = 0.7  # of the frames: if so many have their peak at one place, the others are strays and not a dither
    aligned = 0.5  # of the frames' variance: aligning a dither leaves less, while aligning on speckles does not
    most_groups = 3  # at each source: blank frames, sky frames, and the star's
    group_frames = 9, 20  # half the sample, within these limits
    unlike = 4  # times the usual difference between neighbours: a frame that differs by more is of another group
    sky_scatter = 2  # times their noise, by which sky frames may differ
    finest_detail = 0.85  # of the Nyquist step, since the sampling may be smaller than was given
    only_glow = 40  # times the starlight's peak: a fainter star cannot be told from the glow's own profile
    sky_glow = 5  # the same for frames that differ only by noise; in simulated skies, that profile passes for a sixth
    undetected = 3  # error of the flux's logarithm; even a star that a clear pupil nulls has less
    outshone = 3  # times the star's flux: an equal binary has less, even if that flux is out by a factor of two


class RoughSettings:
    """The rough likelihood, by which an image is compared with a mean one at trial poses."""

    accuracy = 0.035  # of the local brightness, for a stop that is another one and for reading the nearest sample
    faint_level = 0.07  # of the peak, added to that brightness so that the dark parts do not take all the weight
    tilt = 0.15  # by which the star may be from the mean image's
    shift = 0.08  # by which the vortex may be from the nearest trial pose
    turn = 0.05  # radians: the same for the pupil
    least_chi2 = 0.1  # per point: a frame that fits better than this is no surer of its pose
    step = 0.22  # between the places at which a frame's vortex is sought
    reach = 1.8  # from where it is expected, or from the brightest spot


class SearchSettings:
    """The search for starting points."""

    # The light in each Gaussian, from the narrowest to the widest, and the rms phase in radians, of a calm night, of a
    # shaking star and of a strong aberration.
    light = np.array([[75, 15, 1, 1, 1, 2, 5], [25, 35, 20, 3, 3, 4, 10], [45, 25, 5, 10, 8, 3, 4]]) / 100
    phase = 0.12, 0.25, 0.45
    # D, of arms on a stop that was described without. Thin ones fit worse than none, so a fit does not grow them.
    # Those that allow for a pupil's wander are several times as wide as the spiders.
    arms = 0.06
    glow = 4  # times the starlight's peak
    glow_profile = 0.06  # of a glow's brightness: its departure from the templates at each radius
    off_mask_tilts = 0.5, 1.0, 1.6, 2.3  # each stands for its neighbours, and the search turns it
    blind_tilt = 1.2  # further from the vortex, a star has a clean image, which cannot show where that is
    blob_widths = np.geomspace(0.3, 3, 6)  # a source that is not the star may have any width
    radius = 7.1  # Nyquist steps: the bright part of the image
    furthest = 5.2  # from the brightest spot, which is near the vortex unless it is a companion
    coarse_step = 0.28  # between the places that are tried near that spot
    far_step = 0.35  # and far from it
    fine_step = 0.12
    coarse_angles = np.radians(20) * np.array([0, -1, 1, -2, 2, 4])  # the first three are tried at other scales too
    fine_angles = np.radians(np.arange(-90, 90, 4))  # half a turn leaves the image of an ideal system as it is
    coarse_directions = np.radians(np.arange(0, 360, 20))  # of a star beside the mask, tried at each place
    fine_directions = np.radians(np.arange(0, 360, 4))  # the same about a given vortex, from which it can be further
    scales = np.log(1.075) * np.arange(-4, 5)  # logarithms of the factors on the sampling
    refined_places = 3
    same_place = 0.4  # the fit finds its way from this far
    same_angle = np.radians(7)
    same_scale = 0.08
    reading_error = 0.25  # of each point's rms: the detail that a coarser sampling lacks must not count for it
    overconfidence = 4  # of the likelihoods, since an aberration's own light is far from Gaussian
    worth_trying = 8  # a proposal whose cost is this much higher than the best one's has not been seen to win
    second_star_sigmas = 3  # of a leak beside a bright source; the speckles of a star off the mask give up to 2
    same_cost = 1.5  # within which the image cannot tell a turned pupil from the one described
    least_flux = 0.01  # of that which would make the image's peak: no companion outshines the leak by more


class RetrievalSettings:
    """Phase retrieval on the mean image."""

    after_mask = 0.2  # radians rms: wider than the fit's first prior, which the fit can widen and this cannot
    tilt = 0.1  # a star's usual offset
    shift = 0.3  # how far strong speckles mislead the search for the vortex
    log_flux = 0.7  # the search knows the flux to a factor of two
    # How much light the other templates may hold, over the core's flux: about as much as under strong jitter.
    jitter = 0, 0.5, 0.2, 0.05
    halo = 0.1
    elongation = 0.035
    faint_level = 0.5  # as in the rough likelihood, but higher, since the finer speckles are left out
    stages = (32, 4), (8, 4), (2, 6)  # so many starts take so many steps, after which the cost shows the best ones
    strong_phase = 0.25  # radians rms: from a nearly flat wavefront, the fit finds a weaker aberration by itself


class ComparisonSettings:
    """Fitting all the starting points to the same pixels, and ranking them by their evidence."""

    # Radians rms, in random low orders. A flat wavefront is a saddle point, since unpolarised light gives the same
    # image when all even modes change sign.
    first_phase = 0.15
    same_pixels = 1.5  # a vortex that is further from the best proposal's cannot be judged on its pixels
    no_noise = 3e-4  # of the peak, in each pixel: cameras do not reach it
    correlation_time = 3.0  # frames. It is the same for all, so that their evidence can be compared.
    most_rounds = 8
    least_rounds = 2  # after which a start has nearly its stop, and an evidence that can be compared
    missed = 0.05  # of the mean image: a fit that leaves more may be at a false wavefront
    other_stop = 0.04  # D: a smaller change hardly misleads the retrieval, and what is missed is then rather a disk
    # Of the mean image, noise included. Where the likeliest start leaves less, no other has been seen to move the star;
    # the wrong kind of vortex, or a wrong angle, leaves more.
    exact = 0.035
    steep_fall = 70  # of U in a round, for each frame: a leader that falls faster is too far from its minimum to judge
    gain_to_come = 0.5  # times a start's last gain, since each round gains about a third as much as the one before
    hopeless = 20  # in the evidence's logarithm: a start that will still trail by this much cannot win
    # The share of the mean image, left unexplained by the leader, at which that margin doubles. It grows as the square,
    # since a model that misses a tenth, as on real nights, has several minima and an evidence that leaps.
    inexact = 0.035
    same_star = 0.7  # errors of the mean star, within which two solutions are one
    temperature = 5  # the evidence of a model that is not exact is overconfident, by about this factor


class RegistrationSettings:
    """Finding the pose of every frame of the sample, and the points that all of them have."""

    broadening = 3  # of the covariance, since the other frames differ more than those that are alike
    same_orbit = 0.4  # as the sky turns, a companion stays within this of its separation
    turns = np.radians(np.arange(-90, 91, 6))  # that are tried, from the angle of the frames that are alike
    turning_back = 10  # times the cost of turning on: the parallactic angle seldom reverses, and then slowly
    jump = 15  # minus the logarithm of the odds that a frame's vortex is not near the others'
    slack = 0.1  # lambda/D or radians from the nearest trial pose
    outlying = 4  # times the median: a frame whose vortex is this far from the others' is not an ordinary one
    moving_share = 0.1  # of the frames: if more than this are far from the others, the vortex does move
    tilt_range = 0.6  # on each axis, from the mean: the tables hold a little further, which leaves the fit some room
    known_share = 0.8  # of the frames, which must have a point for it to be used
    least_points = 0.25  # of the fitting region: fewer would be hardly more than the unknowns


class PriorSettings:
    """The priors that are not in the table of the shared parameters."""

    tilt = 0.6  # about the mean. It keeps a faint frame on the mask; a narrower one would shrink real motion.
    flux_change = 0.01  # of the flux: what transparency does to any frame, even if the training frames agree
    free_shift = 3.0  # of one frame's vortex: so wide that it only keeps the equations solvable
    free_turn = 0.5  # radians: the same for the pupil's angle
    # Of the Student's t priors. A value is held near its preset while the data are vague, but follows them when they
    # are clear. More would miss a stop that is another one.
    degrees_of_freedom = 5.0
    # The same for a positive glow. They are few, since a sky that was not subtracted leaves a thousand times more than
    # one that was. With more, the fit would take such a glow for a much brighter star, and shrink all the tilts.
    glow_freedom = 1
    first_widening = 3  # those priors start this much wider, so that the speckles do not take what is theirs
    steps = 4  # in each round, towards the widths that the frames favour
    new_arms = 0.02  # D: their width, where a stop that was described without arms does cover the spiders
    # Radians rms from which the static phase's variances start. They are then estimated from the frames.
    before_mask = 0.3
    after_mask = 0.1
    # A band that is kept above the first can grow again in a few rounds, and no coronagraph works beyond the second.
    phase_range = 1e-3, 1
    # Degrees of freedom that pull each band of the phase towards a power law. With none, the variance of coma would
    # rest on the few modes that can be told from a tilt.
    band_freedom = 2
    band_slope = 0.7  # of that law's exponent about -2: polished optics have from -1.5 to -3
    psf_flux = 0.1  # of the flux: the seeing was not the same for the PSF
    psf_freedom = 30  # they are many, since a bright, steady star looks like a faint one that shakes
    psf_mismatch = 3  # a PSF further than this factor from the fitted flux is on another scale


class Odds:
    """The odds against a further component or a rarer kind of data."""

    polarised = 50  # few cameras see only one circular polarisation
    monochromatic = 20  # frames without noise are a simulation's, which may ignore the filter's width
    turned = 20  # a pupil far from the angle given, or a star beside the mask
    source = 1e5  # a companion at one particular place, of the thousand that are tried
    motion = 20  # that the vortex, or the pupil, drifts or scatters


class VariationSettings:
    """How the amplitudes and the poses change from frame to frame."""

    # How far the amplitudes of an unusual frame may be from the mean ones, over the flux. A Gaussian may hold it all.
    free_elongation = 0.2  # jitter of twice the variance along one axis as along the other
    free_unocculted = 0.03  # ten times the leak of a good mask
    free_glow = 0.1, 0.005, 0.005  # what a sky subtraction leaves, which has the ideal glow's form or nearly
    least_change = 1e-3  # of the flux: plausible in any template
    glow_change = 0.01  # the same in the glow's, even if there is none on average
    real_mode = 1.2  # a combination of amplitudes varies if it has this many times the variance that errors explain
    unseen_change = 0.3  # of what is plausible: the changes that are allowed before all the frames are registered
    usual_shift = 0.04  # rms: flexure or a re-registration moves a vortex by some tenths of a pixel
    usual_turn = np.radians(8)  # rms: the sky turns by some tens of degrees in a sequence
    slight_motion = 0.8  # of the logarithm of an rms below the usual: a far slighter motion is likely a model error
    error_bar_spread = 0.35  # of the logarithm of a frame's formal variance: by this much it can be wrong
    drift_frames = 6  # fewer cannot tell a drift from a scatter
    unmeasured = 0.3  # lambda/D or radians: an error this large is mostly the prior's, as for a round pupil's angle
    excess = 2.2  # times the errors' variance: a steady vortex does not show this much, whatever its spectrum


class CovarianceSettings:
    """The errors of the model, and the estimate of the covariance."""

    table_accuracy = 1e-3  # of the image's peak. Without it, the tables' errors would steer a noise-free fit.
    null_depth = 2e-8  # of the unocculted star's peak: the same for a star that a clear pupil nulls
    mixture_accuracy = 0.005  # of the local brightness: that of the Gaussian mixture and the two wavelengths
    glow_accuracy = 0.005  # the same for the glow, of its peak; where the frames show more, that is taken
    glow_core = 2.5  # beyond this the mask's glow has faded, and the camera's own background shapes it
    companion_accuracy = 0.03  # the same for a companion, whose image is that of one wavelength without jitter
    companion_spread = 0.3  # of its flux, at the places around it, for its exact place, its jitter and the band
    companion_range = 0.7, 6  # a nearer one is jitter, and a further one is beyond the fitting region
    companion_step = 0.35  # between the places that are tried: neighbours then span any companion between them
    most_companions = 40  # places: enough for the arc of one that the sky turns by 90 degrees
    uneven_jitter = (1.0, range(3, 6)), (2.5, (3, 4))  # widths over the jitter's, and the orders of derivative of each
    jitter_range = 0.1, 0.5  # those derivatives hardly change below the first, and the table ends at the second
    disk_smoothness = 0.8  # a disk is taken to be smooth on about the scale of the resolution
    # Of each point's variance, added as independent noise. The components are only models, and without this the fit
    # leans on the few patterns that none of them happens to make.
    loading = 0.02
    # The frames of a night count as no more independent ones than this, since an error of the model does not average
    # out. With more, small errors of the jitter's shape pull the sampling and the stop's size off by some percent.
    most_independent = 12
    least_chi2 = 0.3  # per point: frames that fit better than this have the same weight
    changing_phase = 0.3  # of the variance of a lone frame's aberration, which is gone by the next frame
    first_steps = 4  # of REML, in the first round
    later_steps = 2  # in later ones, which start from the last round's variances
    largest_factor = 30  # by which one step may change a variance


class MinimumSettings:
    """The rounds of Levenberg-Marquardt steps."""

    seed = 0  # of the wavefronts from which the fit starts
    first_damping = 30.0  # in units of one over the linear range squared
    later_damping = 3.0  # for a fit that goes on from another
    damping_range = 0.1, 1000  # a step that fails with more does so for the frames' own parameters, which it leaves
    more_damping = 6  # after a step that failed
    less_damping = 3  # after one that succeeded
    most_trials = 6  # of ever more damping
    shorter = 0.3  # from the third trial, each is also this share as long, since damping leaves the frames' own steps
    most_corrections = 3  # steps with the same derivatives, which follow a curved valley at a fifth of the cost
    small_gain = 0.05  # a fall of U, or a share of the round's fall, that is worth no further correction
    most_dimming = 3  # factor on the flux within one round, beyond which the weights do not hold
    # What is slow to compute is kept until the image has moved, or the optics have changed, by so much.
    stale_shift = 0.15
    stale_phase = 0.25  # radians rms
    stale_stop = 0.025  # D
    linear_stop = 0.25  # pixels of the pupil, by which an edge of the stop may move before it is drawn anew
    # The fit has converged when two rounds together move the mean star and the flux by less than this share of their
    # errors. Each round moves them about half as far as the one before, so all further ones would move them less.
    settled_move = 0.25
    settled_fall = 20  # of U: an early round that gains more is still on its way, even if its step is short
    hopeless_phase = 1.2  # radians rms: the rounds have not been seen to return from there
    early_rounds = 8  # in which a step may well undo the one before
    late_rounds = 20  # from which the motion of the vortex and the places of companions are no longer chosen anew
    most_rounds = 60


class ErrorSettings:
    """The errors that the posterior does not show."""

    # The floor of the mean star's error on each axis. It grows with the aberration after the mask, whose coma moves
    # the image by an amount that depends on how its centre is defined. It also grows with the share of the mean image
    # that the model misses, since a model that is not exact has several minima.
    error_floor = 0.003
    floor_per_radian = 0.06
    floor_per_residual = 0.15
    gain_floor = 0.025  # the same for the scale of the star's motion: its usual error on calm, simulated nights
    error_per_jitter = 0.04  # on each axis, for each lambda/D of jitter beyond the usual: that of simulated gusts
    loose_flux = 0.14  # the flux's relative error where only the image's round part tells it, as under jitter
    hiding_residual = 0.2  # of the mean image: simulated rings that leave this much hide half of the star's motion
    most_lost_motion = 0.75  # makes that error three times the motion; a ring can hide more (see the method's limits)
    usual_elongation = 0.04  # (lambda/D)^2: what a vibration of 0.2 lambda/D adds to the variance along its axis
    hidden_companion = 0.8  # the separation at which the model takes the most of a companion for jitter
    vortex_bias = 0.06  # static coma can make a blind fit miss the vortex by this much
    vortex_sigmas = 4  # by which the frames must contradict a given vortex
    measured_angle = 0.7  # of its prior: an angle whose error is larger was not measured, as behind a round pupil
    kept_sampling = 0.05  # the sampling given stays the unit of the tilts unless it is this far from the true one
    least_sampling = 0.9  # pixels per Nyquist step
    told_apart = 0.1  # of the image: a scalar and a vector vortex differ by a quarter under a tenth of a radian


class Settings(FrameSettings):
    """All the groups, with those for single frames. A test can change any of their numbers."""

    detection = DetectionSettings()
    rough = RoughSettings()
    search = SearchSettings()
    retrieval = RetrievalSettings()
    comparison = ComparisonSettings()
    registration = RegistrationSettings()
    priors = PriorSettings()
    odds = Odds()
    variation = VariationSettings()
    covariance = CovarianceSettings()
    minimum = MinimumSettings()
    errors = ErrorSettings()


SETTINGS = Settings()
