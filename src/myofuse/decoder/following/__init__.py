"""Keeping a decoder fitted while it runs, without labels. docs/following.md explains the methods."""
