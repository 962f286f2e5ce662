"""The rows and the action of `NetworkControl-v0`, with thresholds, and with only what a node can know."""
