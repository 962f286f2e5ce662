"""What the package stores: instances and output folders, each with a format version, written atomically."""
