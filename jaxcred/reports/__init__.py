"""What a result shows: tables, charts and HTML. Nothing here prices, fits or simulates."""
