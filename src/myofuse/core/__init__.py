"""Recordings, tasks, errors, the registry and atomic files: what every other package builds on."""
