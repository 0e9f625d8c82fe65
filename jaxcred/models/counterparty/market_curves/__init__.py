"""Putting the intensities on their market curves, by a level and a deterministic shift."""
