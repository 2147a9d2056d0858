"""Find the star behind a vortex coronagraph: QACITS centring for VIP and HCIPy.

Names are imported when first used, since VIP and HCIPy take seconds to load.
"""

import importlib as _importlib
import typing as _typing

from vip_qacits._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from vip_qacits import theory as theory
    from vip_qacits._warnings import QacitsWarning as QacitsWarning
    from vip_qacits.centering._centering import Centering as Centering
    from vip_qacits.centering._flags import Flag as Flag
    from vip_qacits.optics._registry import get_system as get_system
    from vip_qacits.optics._registry import list_systems as list_systems
    from vip_qacits.optics._registry import register_system as register_system
    from vip_qacits.optics._system import VortexSystem as VortexSystem
    from vip_qacits.pipeline._dataset import QacitsDataset as QacitsDataset
    from vip_qacits.pipeline._references import closest_references as closest_references
    from vip_qacits.pipeline._steps import cube_detect_badfr_qacits as cube_detect_badfr_qacits
    from vip_qacits.pipeline._steps import cube_recenter_qacits as cube_recenter_qacits
    from vip_qacits.sensing._asymmetry import measure_asymmetry as measure_asymmetry
    from vip_qacits.sensing._calibrate import calibrate as calibrate
    from vip_qacits.sensing._calibrate import calibrate_frames as calibrate_frames
    from vip_qacits.sensing._calibration import Calibration as Calibration
    from vip_qacits.sensing._estimate import estimate_centering as estimate_centering
    from vip_qacits.sensing._glow import find_vortex as find_vortex
    from vip_qacits.sensing._sensor import Reading as Reading
    from vip_qacits.sensing._sensor import TiltSensor as TiltSensor
    from vip_qacits.sensing._zones import Zones as Zones
    from vip_qacits.simulation._conditions import Conditions as Conditions
    from vip_qacits.simulation._loop import LoopHistory as LoopHistory
    from vip_qacits.simulation._loop import PointingController as PointingController
    from vip_qacits.simulation._loop import simulate_loop as simulate_loop
    from vip_qacits.simulation._sequence import SimulatedSequence as SimulatedSequence
    from vip_qacits.simulation._sequence import simulate_sequence as simulate_sequence

_HOMES = {
    "_warnings": ["QacitsWarning"],
    "centering._centering": ["Centering"],
    "centering._flags": ["Flag"],
    "optics._registry": ["get_system", "list_systems", "register_system"],
    "optics._system": ["VortexSystem"],
    "pipeline._dataset": ["QacitsDataset"],
    "pipeline._references": ["closest_references"],
    "pipeline._steps": ["cube_detect_badfr_qacits", "cube_recenter_qacits"],
    "sensing._calibrate": ["calibrate", "calibrate_frames"],
    "sensing._calibration": ["Calibration"],
    "sensing._estimate": ["estimate_centering"],
    "sensing._glow": ["find_vortex"],
    "sensing._asymmetry": ["measure_asymmetry"],
    "sensing._sensor": ["Reading", "TiltSensor"],
    "sensing._zones": ["Zones"],
    "simulation._conditions": ["Conditions"],
    "simulation._loop": ["LoopHistory", "PointingController", "simulate_loop"],
    "simulation._sequence": ["SimulatedSequence", "simulate_sequence"],
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME_OF, "theory"])


def __getattr__(name: str) -> _typing.Any:
    if name == "theory":
        return _importlib.import_module(f"{__name__}.theory")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(_importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
