"""Scores and statistics: numbers only."""
