"""What register computes: the bands to match by, the search from coarse to fine, and the two kinds of output."""
