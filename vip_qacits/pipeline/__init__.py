"""VIP-style steps, and ADI and RDI helpers."""
