"""Weights, gains, biases and priorities at once, from a view of the links, the nodes and their queues."""
