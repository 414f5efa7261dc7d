"""What is known of each camera."""
