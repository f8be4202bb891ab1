"""Writing a decoder for use outside Python."""
