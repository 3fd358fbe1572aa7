"""What is remembered and how it merges. Internal: only the stored format is promised."""
