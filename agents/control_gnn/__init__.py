"""`control-gnn`: its network, and the kernel that runs it."""
