"""The numbers that steer the fit, in groups that follow docs/method.md.

Each prior is a standard deviation, and each length is in lambda/D, unless it says otherwise. The priors of the shared
parameters are a column of their table, in model/_parameters.py. The grids on which the optics are computed stay in
model/, since they set only how closely it matches a full propagation.
"""

import numpy as np

SMALL = 1e-30  # keeps a sum of squares above zero, even in single precision
TINY = float(np.finfo(float).tiny)  # keeps 0 / 0 at zero, in any unit of flux
ROUNDING = 1e-4  # the share of a sum over the points that single precision may lose


class Settings:
    """All the groups."""

    class Detection:
        """Choosing a sample of the frames, and finding the star in it."""

        least_side = 5.0  # of a frame, for a stop as wide as the pupil: the bright ring, and some background around it
        sample_frames = 48  # more would not improve a covariance with some twenty components
        whole_sequence = 64  # a sequence of no more frames than this is used whole
        enough_signal = 20  # S/N at which a frame's vortex and tilt can be told apart without help from the others
        brighter_frames = 0.9  # the quantile of the frames that must have it, since the others may be of the sky
        bins = 4 ** np.arange(5)  # frames that are averaged to reach that; each step doubles the S/N
        good_bin = 0.7  # of the best S/N: bins do not help against a fixed pattern, and smaller ones show more
        least_signal = 8  # S/N of a star that is sought anywhere; the best fit to pure noise has less
        clear_signal = 150  # S/N beyond which the speckles, and not the noise, limit the search
        noise_margin = 1.3  # the noise's own power is known to no better than a third
        searched_frames = 6  # in which the brightest sources are sought
        most_sources = 4
        weak_peak = 0.3  # of the strongest: a frame whose peak is weaker shows no source
        other_place = 2.0  # the search about a source covers a vortex this near to it closely
        # Of the frames: if so many have their peak at one place, the others are strays and not a dither.
        undithered = 0.7
        aligned = 0.5  # of the frames' variance: aligning a dither leaves less, while aligning on speckles does not
        most_groups = 3  # at each source: blank frames, sky frames, and the star's
        group_frames = 9, 20  # half the sample, within these limits
        unlike = 4  # times the usual difference between neighbours: a frame that differs by more is of another group
        sky_scatter = 2  # times their noise, by which sky frames may differ
        finest_detail = 0.85  # of the Nyquist step, since the sampling may be smaller than was given
        only_glow = 40  # times the starlight's peak: a fainter star cannot be told from the glow's own profile
        # The same for frames that differ only by noise; in simulated skies, that profile passes for a sixth.
        sky_glow = 5
        undetected = 3  # error of the flux's logarithm; even a star that a clear pupil nulls has less
        known_share = 0.8  # of the frames, which must have a point for it to be used
        least_points = 0.25  # of the fitting region: fewer would be hardly more than the unknowns
        same_pixels = 1.5  # a vortex that is further from the best proposal's cannot be judged on its pixels
        # Of the mean image. Where a fit leaves less unexplained, as on real nights, no other place is tried.
        good_fit = 0.15
        outshone = 3  # times the star's flux: an equal binary has less, even if that flux is out by a factor of two

    class Rough:
        """The rough likelihood, by which an image is compared with a mean one at trial poses."""

        accuracy = 0.035  # of the local brightness, for a stop that is another one and for reading the nearest sample
        faint_level = 0.07  # of the peak, added to that brightness so that the dark parts do not take all the weight
        speckled_level = 0.5  # the same for a model that lacks the finer speckles
        tilt = 0.15  # by which the star may be from the mean image's
        shift = 0.08  # by which the vortex may be from the nearest trial pose
        turn = 0.05  # radians: the same for the pupil
        least_chi2 = 0.1  # per point: a frame that fits better than this is no surer of its pose
        step = 0.22  # between the places at which a frame's vortex is sought
        reach = 1.8  # from where it is expected, or from the brightest spot

    class Search:
        """The search for starting points."""

        # The light in each Gaussian, from the narrowest to the widest, and the rms phase in radians, of a calm night,
        # of a shaking star and of a strong aberration.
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
        fine_step = 0.12
        coarse_angles = np.radians(20) * np.array([0, -1, 1, -2, 2, 4])  # the first three are tried at other scales too
        angles = np.radians(np.arange(-90, 90, 4))  # half a turn leaves the image of an ideal system as it is
        directions = np.linspace(0, 2 * np.pi, 18, endpoint=False)  # of a star beside the mask, tried at each place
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

    class Retrieval:
        """Phase retrieval on the mean image."""

        shift = 0.3  # how far strong speckles mislead the search for the vortex
        stages = (32, 4), (8, 4), (2, 6)  # so many starts take so many steps, after which the cost shows the best ones
        strong_phase = 0.25  # radians rms: from a nearly flat wavefront, the fit finds a weaker aberration by itself

    class Comparison:
        """Fitting all the starting points to the same pixels, and ranking them by their evidence."""

        # Radians rms, in random low orders. A flat wavefront is a saddle point, since unpolarised light gives the same
        # image when all even modes change sign.
        first_phase = 0.15
        no_noise = 3e-4  # of the peak, in each pixel: cameras do not reach it
        most_rounds = 8
        least_rounds = 2  # after which a start has nearly its stop, and an evidence that can be compared
        missed = 0.05  # of the mean image: a fit that leaves more may be at a false wavefront
        other_stop = 0.04  # D: a smaller change hardly misleads the retrieval, and what is missed is then rather a disk
        # Of the mean image, noise included. Where the likeliest start leaves less, no other has been seen to move the
        # star; the wrong kind of vortex, or a wrong angle, leaves more.
        exact = 0.035
        # Of U in a round, for each frame: a leader that falls faster is too far from its minimum to judge.
        steep_fall = 70
        gain_to_come = 0.5  # times a start's last gain, since each round gains about a third as much as the one before
        hopeless = 20  # in the evidence's logarithm: a start that will still trail by this much cannot win
        # The share of the mean image, left unexplained by the leader, at which that margin doubles. It grows as the
        # square, since a model that misses a tenth, as on real nights, has several minima and an evidence that leaps.
        inexact = 0.035
        temperature = 5  # the evidence of a model that is not exact is overconfident, by about this factor

    class Registration:
        """Finding the pose of every frame of the sample, and the points that all of them have."""

        broadening = 3  # of the covariance, since the other frames differ more than those that are alike
        turns = np.radians(np.arange(-90, 91, 6))  # that are tried, from the angle of the frames that are alike
        # Minus the logarithm of the odds of a pupil that turns of itself. No one frame may count for more than twice
        # this, since its vortex may have moved.
        own_turn = 14.0
        turning_back = 10  # times the cost of turning on: the parallactic angle seldom reverses, and then slowly
        slack = 0.1  # lambda/D or radians from the nearest trial pose
        outlying = 4  # times the median: a frame whose vortex is this far from the others' is not an ordinary one
        # On each axis, from the mean: the tables hold a little further, which leaves the fit some room.
        tilt_range = 0.6

    class Priors:
        """The priors that are not in the table of the shared parameters."""

        usual_tilt = 0.1  # of a star from the vortex, and from its own mean
        free_shift = 3.0  # of one frame's vortex: so wide that it only keeps the equations solvable
        free_turn = 0.5  # radians: the same for the pupil's angle
        # Of the Student's t priors. A value is held near its preset while the data are vague, but follows them when
        # they are clear. More would miss a stop that is another one.
        degrees_of_freedom = 5.0
        # The same for a positive glow. They are few, since a sky that was not subtracted leaves a thousand times more
        # than one that was. With more, the fit would take such a glow for a much brighter star, and shrink all the
        # tilts.
        glow_freedom = 1
        first_widening = 3  # those priors start this much wider, so that the speckles do not take what is theirs
        steps = 4  # in each round, towards the widths that the frames favour
        new_arms = 0.02  # D: their width, where a stop that was described without arms does cover the spiders
        # Radians rms from which the static phase's variances start. They are then estimated from the frames, and tend
        # to the first of these where the frames say nothing.
        before_mask = 0.3
        after_mask = 0.1
        # A band that is kept above the first can grow again in a few rounds, and no coronagraph works beyond the
        # second.
        phase_range = 1e-3, 1
        # Degrees of freedom that pull each band of the phase towards their mean. With none, the variance of coma would
        # rest on the few modes that can be told from a tilt.
        band_freedom = 2
        psf_flux = 0.1  # of the flux: the seeing was not the same for the PSF
        psf_freedom = 30  # they are many, since a bright, steady star looks like a faint one that shakes
        psf_mismatch = 3  # a PSF further than this factor from the fitted flux is on another scale

    class Odds:
        """The logarithm of the odds against a further component or a rarer kind of data."""

        # A pupil that is far from the angle given, or turns; a vortex that moves, or is of the other kind; a star
        # beside the mask; frames without a mask; and frames without noise that ignore the filter's width.
        rare = np.log(20)
        mirror = 3 * rare  # a mirrored image is taken only on clear evidence, since most pupils are nearly symmetric
        source = np.log(1e5)  # a companion at one particular place, of the thousand that are tried

    class Variation:
        """How the amplitudes and the poses change from frame to frame."""

        # How far the amplitudes of an unusual frame may be from the mean ones, over the flux. A Gaussian may hold it
        # all.
        free_elongation = 0.2  # jitter of twice the variance along one axis as along the other
        free_unocculted = 0.03  # ten times the leak of a good mask
        free_glow = 0.1, 0.005, 0.005  # what a sky subtraction leaves, which has the ideal glow's form or nearly
        least_change = 1e-3  # of the flux: plausible in any template
        real_mode = 1.2  # a combination of amplitudes varies if it has this many times the variance that errors explain
        unseen_change = 0.3  # of what is plausible: the changes that are allowed before all the frames are registered
        usual_shift = 0.04  # rms: flexure or a re-registration moves a vortex by some tenths of a pixel
        usual_turn = np.radians(8)  # rms: the sky turns by some tens of degrees in a sequence
        slight_motion = 0.8  # of the logarithm of an rms below the usual: a far slighter motion is likely a model error
        error_bar_spread = 0.35  # of the logarithm of a frame's formal variance: by this much it can be wrong
        drift_frames = 6  # fewer cannot tell a drift from a scatter
        unmeasured = 0.3  # lambda/D or radians: an error this large is mostly the prior's, as for a round pupil's angle
        excess = 2.2  # times the errors' variance: a steady vortex does not show this much, whatever its spectrum

    class Covariance:
        """The errors of the model, and the estimate of the covariance."""

        table_accuracy = 1e-3  # of the image's peak. Without it, the tables' errors would steer a noise-free fit.
        null_depth = 2e-8  # of the unocculted star's peak: the same for a star that a clear pupil nulls
        # Of the local brightness: that of the Gaussian mixture and the two wavelengths. For the glow it is of its peak,
        # and where the frames show more, that is taken.
        accuracy = 0.005
        glow_core = 2.5  # beyond this the mask's glow has faded, and the camera's own background shapes it
        companion_spread = 0.3  # of its flux, at the places around it, for its exact place, its jitter and the band
        companion_range = 0.7, 6  # a nearer one is jitter, and a further one is beyond the fitting region
        companion_step = 0.35  # between the places that are tried: neighbours then span any companion between them
        companion_samples = 4  # that the frames are worth, since a companion is at any one place for part of the night
        most_companions = 40  # places: enough for the arc of one that the sky turns by 90 degrees
        # Widths over the jitter's, and the orders of derivative of each.
        uneven_jitter = (1.0, range(3, 6)), (2.5, (3, 4))
        # Rings have a variance in each of these zones. With one for all, a narrow ring would be too small a part of it
        # to be found, and would pass for the jitter of a much brighter star.
        ring_radii = np.geomspace(1.3, 3.8, 3)
        ring_width = 0.4  # the sigma of a point source's image: no ring looks narrower
        # Of the starlight's rms. Where the optics miss less of the mean image there are no rings, since a ring's
        # lopsided part weakens the sign of a tilt. Real nights without a disk leave under a tenth.
        least_ring = 0.15
        ring_belief = 0.6  # the share of a ring that counts as explained, since a wrong system leaves rings too
        # Of each point's variance, added as independent noise. The components are only models, and without this the fit
        # leans on the few patterns that none of them happens to make.
        loading = 0.02
        # The frames of a night count as no more independent ones than this, since aberrations change slowly and an
        # error of the model does not average out. The residuals of the real NACO sequence stay alike for an eighth of
        # it.
        most_independent = 8
        # Frames for which a speckle lasts at least, and which count as one. A training on N frames is taken to owe this
        # many Nths of its static speckles' variance to such as pass.
        speckle_lifetime = 2
        least_chi2 = 0.3  # per point: frames that fit better than this have the same weight
        changing_phase = 0.3  # of the variance of a lone frame's aberration, which is gone by the next frame
        # In each round. With two, the variances and the flux creep on for twice as many rounds of the real NACO night.
        reml_steps = 4
        largest_factor = 30  # by which one step may change a variance

    class Minimum:
        """The rounds of Levenberg-Marquardt steps."""

        seed = 0  # of the wavefronts from which the fit starts
        first_damping = 30.0  # in units of one over the linear range squared
        later_damping = 3.0  # for a fit that goes on from another
        damping_range = 0.1, 1000  # a step that fails with more does so for the frames' own parameters, which it leaves
        more_damping = 6  # after a step that failed
        less_damping = 3  # after one that succeeded
        most_trials = 6  # of ever more damping
        # From the third trial, each is also this share as long, since damping leaves the frames' own steps.
        shorter = 0.3
        most_corrections = 3  # steps with the same derivatives, which follow a curved valley at a fifth of the cost
        small_gain = 0.05  # a fall of U, or a share of the round's fall, that is worth no further correction
        most_dimming = 3  # factor on the flux within one round, beyond which the weights do not hold
        # What is slow to compute is kept until the image has moved, or the optics have changed, by so much.
        stale_shift = 0.15
        stale_phase = 0.25  # radians rms
        stale_stop = 0.025  # D
        # Thirds of a pixel of the pupil, by which an edge of the stop may move before it is drawn anew.
        linear_stop = 1.0
        # The fit has converged when two rounds together move the mean star and the flux by less than this share of
        # their errors. On real frames they creep on for a while, and all further rounds move them up to twice as far.
        settled_move = 0.12
        settled_fall = 20  # of U: an early round that gains more is still on its way, even if its step is short
        late_rounds = 16  # from which the covariances stay as they are; nine fits in ten have converged by then
        hopeless_phase = 1.2  # radians rms: the rounds have not been seen to return from there
        most_rounds = 40  # a fit that still moves then is of the wrong system, or about the wrong vortex

    class Errors:
        """The errors that the posterior does not show."""

        # The floor of the mean star's error on each axis. It grows with the aberration after the mask, whose coma moves
        # the image by an amount that depends on how its centre is defined. It also grows with the share of the mean
        # image that the model misses, since a model that is not exact has several minima.
        error_floor = 0.003
        floor_per_radian = 0.06
        floor_per_residual = 0.15
        gain_floor = 0.025  # the same for the scale of the star's motion: its usual error on calm, simulated nights
        # On each axis, for each lambda/D of jitter beyond the usual: that of simulated gusts. It is multiplied by the
        # frame's reduced chi-squared, where that is above one.
        error_per_jitter = 0.04
        loose_flux = 0.14  # the flux's relative error where only the image's round part tells it, as under jitter
        hiding_residual = 0.2  # of the mean image: simulated rings that leave this much hide half of the star's motion
        # Makes that error three times the motion; a ring can hide more (see the method's limits).
        most_lost_motion = 0.75
        usual_elongation = 0.04  # (lambda/D)^2: what a vibration of 0.2 lambda/D adds to the variance along its axis
        hidden_companion = 0.8  # the separation at which the model takes the most of a companion for jitter
        vortex_bias = 0.06  # static coma can make a blind fit miss the vortex by this much
        vortex_sigmas = 4  # by which the frames must contradict a given vortex
        measured_angle = 0.7  # of its prior: an angle whose error is larger was not measured, as behind a round pupil
        kept_sampling = 0.05  # the sampling given stays the unit of the tilts unless it is this far from the true one

    class Frame:
        """The fit of a frame with the covariance of the training frames."""

        # The prior on the sky's transparency is a mixture of Gaussians about 1, for clear sky, thin cirrus and cloud.
        # The training frames cannot give it, since a cloud may come at any time. The three have equal shares, which is
        # generous: a flux that is left free costs a clear frame about 5% of its precision, while one that is held moves
        # a dimmed frame's star by many errors.
        transparency_widths = (0.01, 0.1, 0.5)
        least_scale = 0.1  # of the covariance: that of the speckles under a cloud that leaves a third of the light
        least_speckles = 0.01  # of their usual variance: the model's own errors remain when the star has gone
        bright_glow = 0.3  # of the starlight's peak: a fainter glow may be starlight that the model lacks

        parameters = 7  # that a frame's fit takes up: three for the background, two for the tilt, and two modes
        usual_misfit = 3.0  # a reduced chi-squared that the training frames' own seeing can give
        least_misfit = 0.7  # a frame that fits better than this by chance has no smaller an error
        least_signal = 3.0  # S/N that shows a star whose place is known
        gone = 0.02  # of the usual flux: a frame with less shows only what the priors or the fixed pattern put there

        # Minus the logarithm of the odds of a frame's other explanations, with what their parameters gain by chance.
        any_amplitudes = 25.0
        moved_vortex = 14.0
        jump = 20.0  # a drop in chi-squared, if the vortex were free, that noise seldom gives

        # Behind a clear pupil, where a tilt and its opposite look alike.
        dark_null = 0.1  # of the image at a tilt of 0.15 lambda/D: an obstruction's leak is several times brighter
        # The image's odd change with a small tilt over its even one, below which a fit can miss the side.
        alike_sides = 0.6
        same_side = 2.0  # the logarithm of the highest odds that a star has not crossed the vortex
        nulled = 0.025  # lambda/D: a star this near to the vortex leaks less than the model's errors

    class Unusual:
        """The fit of a frame that is unlike the training frames."""

        correlated_points = 9.0  # per speckle, which widens the errors
        rim = 0.8  # of the region's radius: the background is first measured beyond it
        most_unexplained = 0.55  # of an image's structure beyond its noise; the best fit to a speckle leaves more

    class Reference:
        """Measuring other frames than those of the training."""

        sampled_frames = 16  # of a target, whose median gives its flux to a few percent
        # Of the starlight's rms. Any image at all can pass for a disk, so a target that differs from its reference by
        # more counts as an error of the model: that is what a wrong filter or sampling does. The real disk of
        # HD 106906 differs by a third of this.
        most_own_light = 0.75
        reml_steps = 12  # enough for a variance that starts a thousand times too high

    class Solver:
        """The Gauss-Newton steps of single frames."""

        longest_step = 0.15  # lambda/D: the image is nearly linear in the tilt over this much
        # A step is the last if it is shorter than this many times the frame's error, as the next would be about its
        # square.
        precise_steps = 10
        tolerances = 1.4e-3, 7e-3  # lambda/D: the limits on that length
        settled_flux = 0.1  # a larger change of the flux changes the image's slope, and calls for another step
        most_steps = 20  # enough to cross the whole range of tilts
        most_releases = 4  # rounds of choosing which amplitudes to hold at zero; the choice seldom changes after two
        linear_motion = 0.03  # lambda/D or radians: the image is linear in a motion this small
        longest_motion = 0.25  # and nearly so in this one, after which the frame is resampled
        most_passes = 6  # of resampling, which cover the distance within which a vortex is sought

    class Flags:
        """The limits beyond which a frame is flagged."""

        off_mask = 0.55  # lambda/D: the mask then lets through a quarter of the star's light
        least_flux = 0.5  # of the typical frame's
        least_concentration = 0.55  # the share of the flux that is in the core, over the typical frame's
        cloud_concentration = 0.75  # the same: a faint frame with less is in open loop, since a cloud leaves it at one
        no_core = 0.15  # the same share, whatever the other frames have: that of a seeing-limited image
        least_halo = 0.01  # of the usual flux: the model's errors leave under half as much in an empty frame
        most_unocculted = 0.2  # the share of the core that the mask left untouched, above the typical frame's
        most_misfit = 10.0  # a reduced chi-squared that changing seeing does not reach
        most_lost = 0.01  # share of the fitting region that a frame may lack
        trace_of_star = 0.1  # of the usual flux: the model's errors can leave nearly this much in an empty frame

        # Shares of a frame's starlight that its fit leaves unexplained.
        convincing = 0.03  # with less, the fit needs no rival
        plausible = 0.4  # with more, it is not of the star
        noise_margin = 1.5  # times the usual noise, which a residual may have before any of it counts

    class Warnings:
        """The limits beyond which a sequence is warned of."""

        least_sampling = 0.9  # pixels per Nyquist step
        # Radians rms: under a weaker aberration, a scalar and a vector vortex differ by under a tenth.
        told_apart = 0.04
        most_scale = 1.4  # a sampling further than this factor from the one given belongs to another instrument
        most_stop_change = 0.15  # D: and so does a stop whose diameters differ by this much
        # Radians rms on both sides of the mask together, or a Strehl ratio of 0.57. About a wrong vortex, the fit
        # can mimic the image with 0.8.
        most_phase = 0.75
        most_residual = 0.3  # of the mean image; real nights leave about a tenth
        fatal_residual = 0.6  # with more, a source is hardly the star, and all its frames are flagged
        vague = 0.1  # lambda/D: an error of the mean star as large as its usual motion
        # The error of the tilts' scale. With more, light that the model misses may be the star's, about another vortex.
        vague_gain = 2
        most_glow = 2.0  # times the starlight's peak: such a glow hides about half of what tells the star's flux
        most_gain_error = 0.5  # of the tilts' scale, from the glow: it may then be out by a factor of two
        most_companion_bias = 0.05  # lambda/D: twice the usual error of a night with jitter
        least_signal = 4.0  # S/N of one frame, below which a cloud cannot be told from noise
