"""What the jobs compute: each is fitted on sample windows, and then gives the pixels of any box."""
