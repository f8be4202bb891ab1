"""A whole decoder as plain C99, for a microcontroller."""
