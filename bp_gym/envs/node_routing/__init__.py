"""A priority for each commodity and a price at each node, from one agent or from one at every node."""
