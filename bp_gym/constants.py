"""The names and numbers of the model that both engines must agree on. docs/model.md defines them."""

BACKLOGS = ("queue", "expq", "hol", "sjb")
SELECTIONS = ("held", "literal", "released", "shared")
MAINTENANCE = ("ideal", "neighbour", "never-rising")
# The rows of an engine's counts. The last of a flow is the sum of the slots in which its queued packets arrived.
ARRIVED, DELIVERED, DELAY_SUM, OVERFLOWED, EXPIRED, BORN_SUM = range(6)
SCHEDULED, CARRIED, FAILED, COLLIDED, BIDS = range(LINK_COUNTS := 5)
EXPQ_GROWTH = 1.01
# Sums of multiples of this are exact in any order, so equal pressures tie on every platform.
GRID = 2.0**-16
# A gain has the digits of a float32. Times this, a backoff of 1 still waits 10 minislots under the gain 0.1.
WAIT_SLACK = 1 + 2.0**-22
# The bias of a queue without a route, in compiled code. No backlog reaches it, so nothing is sent there.
BARRED = 2.0**950
