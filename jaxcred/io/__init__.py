"""Tables, job files, saved models and reports."""
