"""``vip-qacits systems``."""

from argparse import Namespace

from vip_qacits.optics._presets import PRESETS
from vip_qacits.optics._registry import get_system, list_systems

_UNITS = {"diameter": (1, "m"), "wavelength": (1e6, "um"), "pixel_scale": (1, "mas"), "rotation": (1, "deg")}


def command(options: Namespace) -> None:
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
    values = {key: value for key, (value, _) in presets[options.name].values.items()} if options.name in presets else {}
    print(system)
    for key, source in system.sources.items():
        value, (factor, unit) = values.get(key, getattr(system, key, None)), _UNITS.get(key, (1, ""))
        print(f"  {key:13}{f'{value * factor:.5g} {unit}' if isinstance(value, int | float) else '':12}{source}")
