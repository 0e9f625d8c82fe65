"""Per family: its model kinds in job files, its own file keys, and its pictures."""
