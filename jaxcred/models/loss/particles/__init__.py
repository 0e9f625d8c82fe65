"""The methods that simulate: interacting particles, stepped on a grid or from event to event."""
