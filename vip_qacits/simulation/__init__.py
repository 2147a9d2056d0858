"""Simulated observations with their truth, and a closed pointing loop."""
