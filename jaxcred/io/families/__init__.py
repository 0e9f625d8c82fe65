"""Per family: how the `[model]` table of a job file becomes a model.

Each module exposes `BUILDERS`, which maps a model kind to a function of that table.
"""
