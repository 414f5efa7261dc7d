"""Opening a file, on a disk or on a server, and telling whether it is sound."""
