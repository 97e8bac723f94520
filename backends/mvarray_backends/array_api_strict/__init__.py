"""Arrays of the standard's strict implementation, which the portable primitives serve."""
