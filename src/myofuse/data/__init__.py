"""Splits, the feature cache, augmentation and batching."""
