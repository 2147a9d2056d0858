"""``vip-qacits list`` and ``systems``."""

from argparse import Namespace
from pathlib import Path

from vip_qacits.instruments._registry import PRESETS
from vip_qacits.instruments._systems import get_system, list_systems
from vip_qacits.observation._groups import list_observations

_UNITS = {"diameter": (1, "m"), "wavelength": (1e6, "um"), "pixel_scale": (1, "mas"), "rotation": (1, "deg")}
_UNITS |= {"mask_wavelength": (1e6, "um"), "mask_angle": (1, "deg"), "phase_step": (1, "rad")}
_UNITS |= {"mask_width": (1, "lambda/D")}


def print_files(options: Namespace) -> None:
    """Print what some files hold."""
    table = list_observations(options.files, progress=not options.quiet)
    rows = [["number", "kind", "target", "start (UTC)", "frames", "size", "exposure", "system or optics", "files"]]
    for row in table:
        names = [Path(path).name for path in row["files"]]
        exposure = f"{row['exposure']:.4g} s x {row['coadds']} {row['readout']}".strip() if row["exposure"] > 0 else ""
        start = row["start"][:16].replace("T", " ")
        files = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
        cells = [row["number"], row["kind"], row["target"], start, row["frames"], row["size"], exposure]
        optics = row["optics"] if row["instrument"] else f"unknown camera {row['optics']}".strip()
        rows.append([*map(str, cells), row["system"] or optics, files])
    widths = [max(map(len, column)) for column in zip(*rows)]
    for cells in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(cells, widths)).rstrip())


def _with_unit(name: str, value: object) -> str:
    """Return a number or a word as it is shown, and nothing for a mask's map."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        factor, unit = _UNITS.get(name, (1, ""))
        return f"{value * factor:.5g} {unit}"
    return value.name if isinstance(value, Path) else value if isinstance(value, str) else ""


def print_systems(options: Namespace) -> None:
    """List the systems, or describe one."""
    presets = {preset.name: preset for preset in PRESETS}
    if options.name is None:
        for name in list_systems():
            preset = presets.get(name)
            print(f"{name:19}{preset.summary if preset else 'from another package'}")
            if preset and (assumed := [key for key, source in preset.sources.items() if source.startswith("assumed")]):
                print(f"{'':21}assumed: {', '.join(assumed)}")
        print("\n'vip-qacits systems NAME' gives each number and its source.")
        return
    system = get_system(options.name)
    from vip_qacits.optics._instrument_file import read_arguments  # it loads HCIPy, which the list does without

    values: dict[str, object] = {}
    if options.name in presets:
        values = {key: value for key, (value, _) in presets[options.name].values.items()}
    elif options.name.lower().endswith(".toml"):
        values = read_arguments(Path(options.name).expanduser())
    print(system)
    for key, source in system.sources.items():
        value = values.get(key, getattr(system, key, None))
        print(f"  {key:18}{_with_unit(key, value):11} {source}")
