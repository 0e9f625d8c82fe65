"""The one table reader: files as people save them, DataFrames and arrays."""
