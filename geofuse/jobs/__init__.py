"""The public functions. A job with helpers of its own is a folder."""
