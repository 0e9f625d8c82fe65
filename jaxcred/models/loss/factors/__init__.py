"""The stochastic factors of the SLI model."""
