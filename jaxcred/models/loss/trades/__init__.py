"""The loss models' trades, placed on a time grid and valued from the laws that a method finds."""
