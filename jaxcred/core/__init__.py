"""The base class of inputs, their checked fields and generated docstrings, and `Result`."""
