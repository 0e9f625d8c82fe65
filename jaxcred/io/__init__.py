"""Tables, job files and saved models. Nothing here prices, fits or simulates."""
