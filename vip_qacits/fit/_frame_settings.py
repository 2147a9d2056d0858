"""The numbers of the fit of single frames, and the limits by which frames and sequences are judged."""


class FrameFitSettings:
    """The fit of a frame with the covariance of the training frames."""

    # The prior on the sky's transparency is a mixture of Gaussians about 1, for clear sky, thin cirrus and cloud. The
    # training frames cannot give it, since a cloud may come at any time. The shares are generous to clouds: a flux
    # that is left free costs a clear frame about 5% of its precision, while one that is held moves a dimmed frame's
    # star by many errors.
    transparency_widths = (0.01, 0.1, 0.5)
    transparency_shares = (0.3, 0.35, 0.35)
    least_scale = 0.1  # of the covariance: that of the speckles under a cloud that leaves a third of the light
    least_speckles = 0.01  # of their usual variance: the model's own errors remain when the star has gone
    bright_glow = 0.3  # of the starlight's peak: a fainter glow may be starlight that the model lacks

    parameters = 7  # that a frame's fit takes up: three for the background, two for the tilt, and two modes
    usual_misfit = 3.0  # a reduced chi-squared that the training frames' own seeing can give
    least_misfit = 0.7  # a frame that fits better than this by chance has no smaller an error
    least_signal = 3.0  # S/N that shows a star whose place is known
    gone = 0.02  # of the usual flux: a frame with less shows only what the priors or the fixed pattern put there
    slack = 1.0  # pixels by which a point may fall outside a frame

    # Minus the logarithm of the odds of a frame's other explanations, with what their parameters gain by chance.
    any_amplitudes = 25.0
    moved_vortex = 14.0
    jump = 20.0  # a drop in chi-squared, if the vortex were free, that noise seldom gives

    # Behind a clear pupil, where a tilt and its opposite look alike.
    dark_null = 0.1  # of the image at a tilt of 0.15 lambda/D: an obstruction's leak is several times brighter
    alike_sides = 0.6  # the image's odd change with a small tilt over its even one, below which a fit can miss the side
    usual_motion = 0.1  # lambda/D rms, of a star about its mean
    same_side = 2.0  # the logarithm of the highest odds that a star has not crossed the vortex
    nulled = 0.025  # lambda/D: a star this near to the vortex leaks less than the model's errors
    odd_accuracy = 0.04  # of the image: the model's error in the small part that tells a tilt from its opposite


class UnusualFrameSettings:
    """The fit of a frame that is unlike the training frames."""

    speckle_noise = 0.03  # the model's assumed error, as a share of the brightness
    faint_level = 0.3  # of the peak, added to the brightness so that the dark parts do not take all the weight
    correlated_points = 9.0  # per speckle, which widens the errors
    rim = 0.8  # of the region's radius: the background is first measured beyond it
    any_background = 1e3  # times the star's flux: a prior that holds nothing
    most_unexplained = 0.55  # of an image's structure beyond its noise; the best fit to a speckle leaves more
    least_signal = 8.0  # S/N of a star that is sought anywhere; the best fit to pure noise has less


class ReferenceSettings:
    """Measuring other frames than those of the training."""

    # Speckles last for a few frames, so a training on no more than this cannot tell them from static ones. One on N
    # frames is taken to owe this many Nths of its static speckles' variance to such as pass.
    passing_frames = 2.0
    loop_tilt = 0.15  # lambda/D: a loop that closes overshoots the vortex by about this much
    sampled_frames = 16  # of a target, whose median gives its flux to a few percent
    disk_scale = 0.8  # lambda/D: a disk's brightness is taken to change on about the scale of the resolution
    # Of the starlight's rms. Any image at all can pass for a disk, so a target that differs from its reference by more
    # counts as an error of the model: that is what a wrong filter or sampling does.
    most_own_light = 1.0
    reml_steps = 12  # enough for a variance that starts a thousand times too high


class SolverSettings:
    """The Gauss-Newton steps of single frames."""

    tolerance = 7e-3  # lambda/D: a step this short is the last, as the next would be about its square
    longest_step = 0.15  # lambda/D: the image is nearly linear in the tilt over this much
    # The tolerance of a precise frame is this many times its error, but at least a fifth of the usual tolerance.
    precise_steps = 10
    settled_flux = 0.1  # a larger change of the flux changes the image's slope, and calls for another step
    most_steps = 20  # enough to cross the whole range of tilts
    most_releases = 4  # rounds of choosing which amplitudes to hold at zero; the choice seldom changes after two
    spring = 1e3  # the stiffness that holds one at zero, over that of the data
    linear_motion = 0.03  # lambda/D or radians: the image is linear in a motion this small
    longest_motion = 0.25  # and nearly so in this one, after which the frame is resampled
    most_passes = 6  # of resampling, which cover the distance within which a vortex is sought


class FlagLimits:
    """The limits beyond which a frame is flagged."""

    off_mask = 0.55  # lambda/D: the mask then lets through a quarter of the star's light
    least_flux = 0.5  # of the typical frame's
    least_concentration = 0.55  # the share of the flux that is in the core, over the typical frame's
    cloud_concentration = 0.75  # the same: a faint frame with less is in open loop, since a cloud leaves it at one
    no_core = 0.15  # the same share, whatever the other frames have: that of a seeing-limited image
    least_halo = 0.01  # of the usual flux: the model's errors leave under half as much in an empty frame
    most_unocculted = 0.2  # the share of the core that the mask left untouched, above the typical frame's
    most_misfit = 10.0  # a reduced chi-squared that changing seeing does not reach
    harmless_error = 0.003  # lambda/D: a misfit that leaves a smaller error is the rounding of a clean image
    most_lost = 0.01  # share of the fitting region that a frame may lack
    trace_of_star = 0.1  # of the usual flux: the model's errors can leave nearly this much in an empty frame

    # Shares of a frame's starlight that its fit leaves unexplained.
    convincing = 0.03  # with less, the fit needs no rival
    plausible = 0.4  # with more, it is not of the star
    noise_margin = 1.5  # times the usual noise, which a residual may have before any of it counts


class WarningLimits:
    """The limits beyond which a sequence is warned of."""

    most_scale = 1.4  # a sampling further than this factor from the one given belongs to another instrument
    most_stop_change = 0.15  # D: and so does a stop whose diameters differ by this much
    most_phase = 0.9  # radians rms on both sides of the mask together: a Strehl ratio of 0.45
    most_residual = 0.3  # of the mean image; real nights leave about a tenth
    fatal_residual = 0.6  # with more, a source is hardly the star, and all its frames are flagged
    vague = 0.1  # lambda/D: an error of the mean star as large as its usual motion
    most_glow = 2.0  # times the starlight's peak: such a glow hides about half of what tells the star's flux
    most_gain_error = 0.5  # of the tilts' scale, from the glow: it may then be out by a factor of two
    most_companion_bias = 0.05  # lambda/D: twice the usual error of a night with jitter
    least_signal = 4.0  # S/N of one frame, below which a cloud cannot be told from noise


class FrameSettings:
    """The groups for single frames, which `Settings` inherits."""

    frame = FrameFitSettings()
    unusual = UnusualFrameSettings()
    reference = ReferenceSettings()
    solver = SolverSettings()
    flags = FlagLimits()
    warnings = WarningLimits()
