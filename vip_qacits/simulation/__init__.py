"""Simulated observations with their truth, and a closed pointing loop."""

from vip_qacits.simulation._conditions import Conditions
from vip_qacits.simulation._sequence import SimulatedSequence, simulate_sequence

__all__ = ["Conditions", "SimulatedSequence", "simulate_sequence"]
