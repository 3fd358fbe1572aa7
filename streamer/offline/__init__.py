"""Work on logs in files: replaying, sending, learning, and proposing a configuration."""
