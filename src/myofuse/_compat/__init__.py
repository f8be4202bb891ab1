"""All that only keeps an earlier release working."""
