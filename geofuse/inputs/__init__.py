"""What the user gave, made into open images."""
