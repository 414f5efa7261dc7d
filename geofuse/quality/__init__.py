"""Scores of a result against its truth. Arrays only."""
