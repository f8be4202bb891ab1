"""Simulated people, for demos, tests and the protocols whose recordings we could not obtain."""
