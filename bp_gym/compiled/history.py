"""What an episode remembers of each link. It is brought up to date once, at the end of each step."""

import math

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.jit import inline, kernel, unsigned
from bp_gym.compiled.jit.lanes import maximum, minimum
from bp_gym.constants import BIDS, COLLIDED, FAILED, SCHEDULED

# The slots in which the link was scheduled until the last step ended, its duty cycle in that step, and the sum of the
# duty cycles that the agent predicted.
SEEN, DUTY, PREDICTED = range(SHORT_ROWS := 3)
# Only for views that want them: its failures until then; in the last step, the share of its attempts that failed and
# its mean rate; its attempts and failures, fading away; the belief that it is out; and the slots since it last tried.
SEEN_FAILING, FAILING, RATE, TRIES, FAILURES, OUTAGE, SILENCE = range(SHORT_ROWS, LONG_ROWS := 10)
# And for views that want still more: the weight that it last had; the last step's failures beyond its loss, how often
# such a surprise repeated, and how often it could have; and for each of SMOOTHING_SLOTS, a row each of its rate, its
# duty cycle, and how much of that time it has been seen.
WEIGHT, SURPRISE, REPEATS, CHANCES = range(LONG_ROWS, LONG_ROWS + 4)
SMOOTHING_SLOTS = 10, 50
SMOOTH_RATE, SMOOTH_DUTY, SMOOTH_SHARE, FULL_ROWS = range(CHANCES + 1, CHANCES + 8, len(SMOOTHING_SLOTS))
# And for views of signalling: its bids and collisions until then, and in the last step, its bids in a slot and the
# share of its attempts that collided.
SEEN_BIDS, SEEN_COLLIDED, BIDDING, COLLIDING = range(FULL_ROWS, LOCAL_ROWS := FULL_ROWS + 4)
OF_THE_LAST_STEP = (DUTY, FAILING, RATE, BIDDING, COLLIDING)
FORGETTING_SLOTS, OUTAGE_SLOTS = 50, 100
LEAST_BELIEF, MOST_BELIEF, LEAST_LOSS = 0.02, 0.999, 0.01


@kernel
def remember(
    history: NDArray[np.float64],
    counts: NDArray[np.int64],
    rates: NDArray[np.int16],
    first: int,
    slots: int,
    loss: NDArray[np.float64],
    weights: NDArray[np.float64],
) -> None:
    """Add a step to the history. It ran `slots` rows of `rates`, from `first` on. `loss` and `weights` may be empty."""
    links = rates.shape[1]
    if len(history) >= LONG_ROWS:
        kept, lasting = math.exp(-slots / FORGETTING_SLOTS), math.exp(-slots / OUTAGE_SLOTS)
        mean_rates = history[RATE]
        for link in range(links):
            mean_rates[link] = 0.0
        for slot in range(unsigned(first), unsigned(first + slots)):
            for link in range(links):
                mean_rates[link] += rates[slot, link]
        for link in range(links):
            tries, failures = (
                counts[SCHEDULED, link] - history[SEEN, link],
                counts[FAILED, link] - history[SEEN_FAILING, link],
            )
            history[SEEN_FAILING, link], mean_rates[link] = counts[FAILED, link], mean_rates[link] / slots
            history[FAILING, link] = failures / maximum(tries, 1.0)
            history[TRIES, link] = kept * history[TRIES, link] + tries
            history[FAILURES, link] = kept * history[FAILURES, link] + failures
            history[SILENCE, link] = (history[SILENCE, link] + slots) * (tries == 0)
            belief = minimum(maximum(lasting * history[OUTAGE, link], LEAST_BELIEF), MOST_BELIEF)
            if failures:
                chance = maximum(loss[unsigned(link)] if len(loss) else 0.0, LEAST_LOSS) ** failures
                belief /= belief + (1 - belief) * chance
            history[OUTAGE, link] = belief * (tries == failures)
    for link in range(links):
        history[DUTY, link] = (counts[SCHEDULED, link] - history[SEEN, link]) / slots
        history[SEEN, link] = counts[SCHEDULED, link]
    if len(history) >= FULL_ROWS:
        _remember_more(history, slots, loss, weights)
    for link in range(links if len(history) >= LOCAL_ROWS else 0):
        history[BIDDING, link] = (counts[BIDS, link] - history[SEEN_BIDS, link]) / slots
        tries = maximum(np.rint(history[DUTY, link] * slots), 1.0)
        history[COLLIDING, link] = (counts[COLLIDED, link] - history[SEEN_COLLIDED, link]) / tries
        history[SEEN_BIDS, link], history[SEEN_COLLIDED, link] = counts[BIDS, link], counts[COLLIDED, link]


@inline
def _remember_more(
    history: NDArray[np.float64], slots: int, loss: NDArray[np.float64], weights: NDArray[np.float64]
) -> None:
    for link in range(len(weights)):
        history[WEIGHT, link] = weights[link]
    for link in range(len(loss)):
        surprise = (history[FAILING, link] - loss[link]) * (history[DUTY, link] > 0)
        history[REPEATS, link] += surprise * history[SURPRISE, link]
        history[CHANCES, link] += loss[link] * (1 - loss[link]) * (surprise * history[SURPRISE, link] != 0)
        history[SURPRISE, link] = surprise
    for span in range(len(SMOOTHING_SLOTS)):
        step = 1 - math.exp(-slots / SMOOTHING_SLOTS[span])
        rate, duty, share = history[SMOOTH_RATE + span], history[SMOOTH_DUTY + span], history[SMOOTH_SHARE + span]
        for link in range(len(rate)):
            rate[link] += step * (history[RATE, link] - rate[link])
        for link in range(len(rate)):
            duty[link] += step * (history[DUTY, link] - duty[link])
        for link in range(len(rate)):
            share[link] += step * (1 - share[link])
