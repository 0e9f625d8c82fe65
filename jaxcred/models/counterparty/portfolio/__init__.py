"""The CVA of a `CDSPortfolio`: by the paper's formula, in the large-pool limit, or name by name."""
