"""Checked fields, results, and the line between host code and traced code."""
