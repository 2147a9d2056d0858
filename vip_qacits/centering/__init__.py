"""The result of a measurement, and its file."""
