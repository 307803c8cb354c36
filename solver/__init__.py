"""Find where an image lies on the sky."""
