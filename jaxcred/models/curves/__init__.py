"""Hazard curves, the one bootstrap that solves them, and the `Pool` of names that holds them."""
