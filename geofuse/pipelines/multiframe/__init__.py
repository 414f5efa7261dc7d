"""Super-resolution: several frames of one place, merged on a finer grid."""
