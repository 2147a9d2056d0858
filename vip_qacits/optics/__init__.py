"""The optical systems, their registry and their cached off-axis response."""
