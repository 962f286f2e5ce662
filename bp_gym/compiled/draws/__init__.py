"""The random draws of an instance. Python and compiled resets run the same builders, and so draw the same."""
