"""Whole runs as the commands make them: run folders, dashboards, and a check of the machine."""
