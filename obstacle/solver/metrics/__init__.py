"""The metrics that the iteration can run in. Each has a multigrid hierarchy for its resolvent."""
