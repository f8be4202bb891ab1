"""Scores, statistics, figures and reports."""
