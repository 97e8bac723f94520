"""The ways from a start to a local optimum. Read ``lloyd`` first."""
