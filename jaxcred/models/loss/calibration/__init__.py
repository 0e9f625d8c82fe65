"""The two-stage fit of a local intensity to index and tranche quotes."""
