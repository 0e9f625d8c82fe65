"""Contracts and their legs. They know no model."""
