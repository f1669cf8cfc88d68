"""What draws and observations say about a probability."""
