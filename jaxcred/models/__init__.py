"""Model families, one folder each, with the same file names for the same jobs."""

#: The family of each model kind: its folder here, and its module in `io.families` and in
#: `reports.families`. A job imports only the family that it uses.
FAMILIES = {
    "local-intensity": "loss",
    "sli": "loss",
    "hazard": "single_name",
    "black": "single_name",
    "gaussian-copula": "copula",
    "student-copula": "copula",
    "base-correlation": "copula",
    "jump-intensities": "counterparty",
    "contagion": "contagion",
    "large-pool": "large_pool",
    "ait-sahalia": "short_rate",
}
