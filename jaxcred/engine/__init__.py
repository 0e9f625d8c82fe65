"""The verbs `price`, `greeks` and `simulate`, and what a model family implements for them."""
