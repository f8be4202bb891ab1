"""Unsupervised adaptation while decoding, which the product calls following."""
