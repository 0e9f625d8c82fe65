"""Model families, one folder each, and the interfaces that they implement."""
