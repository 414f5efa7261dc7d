"""Images to read by windows, and the wrappers that change them."""
