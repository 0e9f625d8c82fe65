"""The default count as a Markov chain: its transitions, its forward equations and its losses."""
