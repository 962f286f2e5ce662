"""The two slot loops, which share the `state` and its `queues`, and give the reference engine's results.

`plain` follows the model step by step, with the help of `beacons` and `access`. A new model goes there first. `tuned`
is much faster, but knows no signalling or thresholds. Its helpers `offers`, `greedy`, `selection` and `claims` use
these words:

- A place's *height* is its backlog plus its bias. Its *drive* is its priority while it holds packets, and else 0.
- A *bound* is at least what an arc can offer. Its *mark*, in its last bits, names the commodity that set it.
- A node's *fan* is its arcs, padded to whole lines.
- The *contest* picks links among their rivals, and the *plan* lists what the picked links send.
"""
