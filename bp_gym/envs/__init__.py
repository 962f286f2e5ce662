"""The environments: instance → observation, and action → weights → reward."""
