"""Simulated people, for demos, tests and the protocols that have no public recordings."""
