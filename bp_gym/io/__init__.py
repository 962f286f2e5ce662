"""Files: reading what users bring, and writing without loss."""
