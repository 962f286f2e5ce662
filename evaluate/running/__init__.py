"""Which policies meet which instances, and running them."""
