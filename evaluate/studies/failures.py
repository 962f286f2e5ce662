"""Latency and delivery as more and more links fail."""

from bp_gym.evaluate.reports import tables
from bp_gym.evaluate.reports.experiment import Experiment
from bp_gym.evaluate.reports.figures import Chart, lines
from bp_gym.evaluate.running.entries import entries_of
from bp_gym.evaluate.running.sweep import Condition
from bp_gym.scenarios.scenario import Scenario
from bp_gym.sim.failures import Failures

_SHARES = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5)


def _conditions() -> list[Condition]:
    entries = entries_of(["shortest-path", "bp", "sp-r-min", "prices-priority"], [])
    return [
        Condition(Scenario(nodes=50, failures=Failures(share=share)), entries, {"share": share}, 50, 2, fresh=True)
        for share in _SHARES
    ]


FAILURES = Experiment(
    "Failing links",
    _conditions,
    [
        tables.grid("Latency in slots, by the share of failed links.", "share", "latency"),
        tables.grid("The share of packets delivered.", "share", "delivery_rate", 3),
    ],
    lambda findings: lines(
        findings.summary, "share", [Chart("latency"), Chart("latency_ratio"), Chart("delivery_rate")]
    ),
)
