"""Dates, schedules, discount curves and quotes."""
