"""`priority-gnn`: its network, and what that reads."""
