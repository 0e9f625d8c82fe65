"""The audit of every derivative. `python -m experiments.audit` runs it, and CI runs a sample."""
