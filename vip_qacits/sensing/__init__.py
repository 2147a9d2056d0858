"""From frames to a `Centering`."""
