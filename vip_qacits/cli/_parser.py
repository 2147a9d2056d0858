"""The options of every command. Nothing slow is imported here, so that ``--help`` is instant."""

import argparse
from typing import Any

from vip_qacits._version import __version__

# How an option is typed; what it does; and optionally its type or its choices, and its default. Without a type it is
# text, and without a value a switch. An option whose usage ends in "..." takes several values.
Option = tuple[Any, ...]


def _names(text: str) -> list[str]:
    return text.replace("-", "_").split(",")


_PIXELS = "in pixels, or with a unit: 450mas"
_TILT = "in lambda/D, or with a unit: 0.5px, 12mas"
_FOLDERS = ("files ...", "folders, with those within them; files or globs")
_RESULTS = ("results", "a night's folder, from 'run', 'select' or 'survey'")
_OUT = ("--out DIR", "folder for the results")
_OVERWRITE = ("--overwrite", "replace earlier results; never an input")
_QUIET = ("--quiet", "print only warnings and errors")
_OUTPUT = [
    _OVERWRITE,
    _QUIET,
    ("--verbose", "print the instrument and the wavefront as fitted too"),
    ("--nproc N", "threads (default: the cores, up to 4)", int),
]
_DERIVED = [("--out DIR", "folder for the files (default: the results')"), _OVERWRITE, _QUIET]
_SYSTEM = ("--system NAME", "a name from 'systems', or a .toml file (default: from the header)")
_CROP = ("--crop N", "keep only N x N pixels about the star", int)
_VORTEX = ("--vortex-xy X Y", "zero-based pixels (default: found)", float)
_PIXEL_RULES = [
    ("--saturation X", "leave out pixels at or above this raw value", float),
    ("--binning N", "measure means of N frames", int, 1),
]
_RATIO = ("--exposure-ratio X", "cube over PSF, with any neutral density filter (default: from the exposures)", float)
_LIBRARY = ("--reference RESULTS ...", "folders of reference stars, for RDI")
_METHODS = ("pca", "pointing")
_NCOMP = "principal components (default: up to 5 in ADI, and 10 in RDI)"
_PHOTOMETRY = [
    _RESULTS,
    ("--psf FILES", "the star off the mask (default: the one that 'run' was given or found)"),
    _RATIO,
    _LIBRARY,
    ("--method NAME", "of RDI (default: pca)", _METHODS, "pca"),
    *_DERIVED,
]

_CALIBRATION = [
    ("--no-calibration", "use only the darks, flats and skies that are named below"),
    ("--dark FILES", "darks of the same exposure, coadds and readout mode"),
    ("--flat FILES", "a flat field, or flats with the lamp on and off"),
    ("--sky FILES", "sky frames, to subtract and to find the vortex from its glow"),
    ("--subtract-sky", "subtract the skies nearest in time, or use them only for the glow", None, True),
    ("--pca-sky N", "subtract N principal components of them instead", int),
    ("--fix-bad-pixels", "find bad pixels, and interpolate them"),
    ("--bad-pixel-map FILE", "the same, adding the pixels where FILE is not zero"),
    ("--north-offset DEG", "add this to the angles, for true north", float),
]
_SELECTION: list[Option] = [
    ("--max-offset X", f"of the star from the vortex, {_TILT}"),
    ("--max-jitter X", f"per axis, {_TILT}"),
    ("--max-leak X", "as a share of the star's flux: 0.1 or 10%%"),
    ("--min-flux X", "as a share of the usual flux, against cloud: 0.8 or 80%%"),
    ("--max-misfit X", "the fit's reduced chi-square, about 1 in a usual frame"),
    ("--sigma N", "drop outliers in pointing, jitter or leak"),
    ("--best PERCENT", "keep this share of the good frames"),
    ("--by NAME", "what --best ranks by (default: offset)", ("offset", "jitter", "leak", "flux", "misfit"), "offset"),
    ("--tolerate FLAGS", "keep frames with these flags, such as off-mask", _names, []),
]
_RAW_FRAMES = "raw frames (the darks, flats and skies among them are used; FILES are a file, a folder or a quoted glob)"
_RULES = "frame selection (flagged frames are dropped, and these rules drop more)"

_RUN = [
    ("cube ...", "a FITS or .npy file; or several, a glob or a folder. FILE[NAME] picks an extension"),
    ("--target NAME", "the observation to take: a name or a number from 'list'"),
    _SYSTEM,
    (
        "--angles SOURCE",
        "derotation angles in degrees: 'header'; a FITS, .npy, text or CSV file, or 'FILE[COLUMN]'; or "
        "'FOLDER[KEYWORD]' (default: from the cube's file, or else the headers)",
    ),
    ("--order NAME", "of the files (default: by name)", ("name", "given", "time")),
    _CROP,
    *_OUTPUT,
]
_MEASUREMENT: list[Option] = [
    ("--method NAME", "the estimator (default: fit)", ("fit", "dual", "inner", "outer", "cubic"), "fit"),
    ("--sampling PX ...", "pixels per lambda/D; one per channel", float),
    _VORTEX,
    ("--rotation DEG", "of the pupil on the detector, from +x towards +y (default: from the header)", float),
    (
        "--hold NAMES",
        "take these as given instead of measuring them: pupil-angle, sampling, obstruction, stop-size, stop-centre, "
        "stop-angle, stop-shape, or all; separated by commas",
        _names,
        [],
    ),
    ("--psf FILES", "the star off the mask; the quadrant methods need it or --flux"),
    ("--reference FILES ...", "a reference star, such as MIRI's dither; for the quadrant methods, a centred star"),
    ("--reference-target NAME", "as --target, among --reference or else among the cube's files"),
    ("--flux X", "the star's flux within 3 lambda/D, off the mask", float),
    _RATIO,
    ("--calibration FILE", "slopes and zones for the quadrant methods"),
    *_PIXEL_RULES,
]
_SELECT = [
    _RESULTS,
    ("--auto", "apply the rule that deepens the final image, if any does; needs angles"),
    ("--dry-run", "print what would be kept, and write nothing"),
    ("--id ID", "refuse results of another measurement than this; the report's command gives it"),
    _CROP,
    _OUT,
    *_OUTPUT,
]
_MOVED: list[Option] = [("--cube FILES ...", "the original frames")]
_MOVED += [(f"--{name} FILES", f"the run's {name}") for name in ("dark", "flat", "sky", "bad-pixel-map")]
_SURVEY = [
    _FOLDERS,
    ("--overwrite", "reduce again even the nights that are done"),
    ("--nproc N", "nights at a time (default: the cores, up to 4)", int),
    ("--scheduler ADDRESS", "run on the workers of this Dask scheduler instead"),
    _QUIET,
    _SYSTEM,
    _CROP,
    *_PIXEL_RULES,
]
_GUESS = [
    ("--separation X", f"first guess, within one FWHM; {_PIXELS}"),
    ("--position-angle DEG", "first guess, from north through east", float),
]
_ORBIT = [
    ("--epoch DATE", "an MJD, or a date: 2013-02-01 (default: from the headers)"),
    ("--north-err DEG", "the error of true north", float, 0),
    ("--pixel-scale MAS", "your own calibration (default: the system's)", float),
    ("--pixel-scale-err MAS", "its error", float, 0),
    ("--object N", "its number; 2 writes companion_2.ecsv", int, 1),
]
_CONTRAST: list[Option] = [
    *_PHOTOMETRY,
    ("--ncomp N ...", f"the best of these {_NCOMP}", int),
    ("--remove FILE ...", "the files that 'companion' wrote; each object's nearest epoch is removed", None, []),
    ("--separations X ...", f"{_PIXELS} (default: every pixel)"),
    ("--fwhm X", "the apertures' diameter (default: the PSF's FWHM)"),
    ("--sigma N", "the threshold (default: 5)", float, 5),
    _CROP,
]
_IMAGE = [
    ("results ...", "one target's folders, such as one for each roll"),
    _LIBRARY,
    ("--method NAME", "of RDI (default: pointing behind a four-quadrant mask, and pca otherwise)", _METHODS),
    ("--ncomp N", _NCOMP, int),
    (
        "--exclude REGION",
        "a disk or companion to keep out of the fit: DS9's circle(x,y,r) or ellipse(x,y,a,b,angle) on image.fits, a "
        "region file of those, or a FITS mask with north up",
    ),
    _CROP,
    *_DERIVED,
]
_WATCH = [
    ("folder", "where the camera writes; the folders within it count too"),
    ("--until-idle SECONDS", "end when no file has come for this long", float),
    _SYSTEM,
    ("--sampling PX", "pixels per lambda/D (default: the system's)", float),
    _VORTEX,
]
_DEMO = [("--seed N", "of the simulation", int, 1), (*_OUT, None, "qacits-demo"), *_OUTPUT]

_REQUIRED = "required"
# Each command's module and function, what it does, and its options under their headings.
_COMMANDS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "list": (
        "_listings.print_files",
        "List the observations in a folder, from their headers.",
        {"": [_FOLDERS, _QUIET]},
    ),
    "run": (
        "_reduce.run",
        "Calibrate and measure one observation. Write its good frames, recentred, as cube.fits, with angles.fits, "
        "centering.fits and report.html.",
        {"": _RUN, _REQUIRED: [_OUT], _RAW_FRAMES: _CALIBRATION, "measurement": _MEASUREMENT, _RULES: _SELECTION},
    ),
    "select": (
        "_reduce.select",
        "Select frames again, without measuring. The new rules replace the earlier ones.",
        {"": _SELECT, _RULES: _SELECTION, "inputs that have moved (needed only to bring dropped frames back)": _MOVED},
    ),
    "survey": (
        "_reduce.run_survey",
        "Do as 'run' does for every observation under a folder. Write survey.ecsv and index.html. A night that fails "
        "does not stop the others, but makes the exit status 1. A second run skips what is done.",
        {"": _SURVEY, _REQUIRED: [_OUT], _RAW_FRAMES: _CALIBRATION, _RULES: _SELECTION},
    ),
    "companion": (
        "_science.measure_companion",
        "Fit a companion's position and contrast. Write companion.ecsv for orbitize!, and a picture.",
        {"": [*_PHOTOMETRY, ("--ncomp N", _NCOMP, int)], _REQUIRED: _GUESS, "the row for an orbit fit": _ORBIT},
    ),
    "contrast": (
        "_science.measure_contrast",
        "Compute a contrast curve, from companions injected through the mask. Write contrast.ecsv and a picture.",
        {"": _CONTRAST},
    ),
    "image": (
        "_science.make_image",
        "Subtract the star by RDI, or else with the other rolls or by ADI. Write image.fits, with north up and a WCS, "
        "and image.png.",
        {"": _IMAGE},
    ),
    "watch": (
        "_watch.run_watch",
        "Print the star's offset from the mask in each frame that appears in a folder. Keep pointing.ecsv and "
        "pointing.html up to date. Nothing is sent to the telescope. Ctrl-C ends it, and the same command resumes it.",
        {"": _WATCH, _REQUIRED: [_OUT], _RAW_FRAMES: _CALIBRATION},
    ),
    "demo": ("_demo.run_demo", "Simulate a sequence with a planet, centre it and run PCA.", {"": _DEMO}),
    "systems": (
        "_listings.print_systems",
        "List the instruments, or show where one's numbers come from.",
        {"": [("name ?", "a preset, or a .toml file")]},
    ),
}


def _add_option(group: Any, required: bool, usage: str, text: str, kind: Any = None, default: Any = None) -> None:
    name, *values = usage.split()
    settings = {"help": text, "default": default} | ({"required": True} if required else {})
    if values[-1:] in (["..."], ["?"]):
        settings["nargs"] = values.pop().replace("...", "+")
    if isinstance(kind, tuple):
        settings["choices"] = kind
    elif values[1:]:
        settings |= {"type": kind, "metavar": tuple(values), "nargs": len(values)}
    elif values:
        settings |= {"type": kind, "metavar": values[0], "action": "extend" if kind is _names else "store"}
    elif name.startswith("--"):
        settings |= {"action": argparse.BooleanOptionalAction if default else "store_true", "default": bool(default)}
    group.add_argument(name, **settings)


def parser() -> argparse.ArgumentParser:
    """Return the parser of every command. Its ``command`` is the module and the function to call."""
    top = argparse.ArgumentParser(prog="vip-qacits", description="Find the star behind a vortex coronagraph.")
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = top.add_subparsers(required=True, metavar="COMMAND")
    for name, (function, text, groups) in _COMMANDS.items():
        command = commands.add_parser(name, help=text.partition(". ")[0].rstrip("."), description=text)
        command.set_defaults(command=function)
        for heading, options in groups.items():
            group = command.add_argument_group(heading) if heading else command
            for option in options:
                _add_option(group, heading == _REQUIRED, *option)
    return top


def arguments_of(options: argparse.Namespace, *without: str) -> dict[str, Any]:
    """Return the options of a command for raw frames as the library's arguments, `without` some."""
    arguments = {name: value for name, value in vars(options).items() if name not in ("command", *without)}
    arguments["calibrate"] = not arguments.pop("no_calibration")
    arguments["sky_ncomp"] = arguments.pop("pca_sky")
    is_searched = arguments.pop("fix_bad_pixels")
    arguments["bad_pixels"] = arguments.pop("bad_pixel_map") or is_searched
    return arguments
