"""Array operations: compiled filters and resamplers, the observation model and convex sets."""
