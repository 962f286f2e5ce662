"""The `bp-gym` command: the only part that knows all the others."""
