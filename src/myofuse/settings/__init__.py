"""Typed recipes and settings, each checked once when it is made, and the packaged recipes by name."""
