"""Recipes and the settings of a run, as typed objects."""
