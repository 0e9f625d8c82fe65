"""The inputs' checked fields, the reference that they give, and the one result type."""
