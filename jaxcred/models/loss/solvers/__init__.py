"""The deterministic methods, and the plan and the hedge that the particles share with them."""
