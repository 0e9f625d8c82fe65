"""The intensities' dynamics: survival in closed form or on a grid, and a simulation's step."""
