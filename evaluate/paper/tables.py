"""Our results beside the paper's."""

import pandas as pd

from bp_gym.evaluate.paper.published import TABLE2, TABLE3
from bp_gym.evaluate.reports.experiment import Findings, Tables
from bp_gym.evaluate.text import with_interval

_KINDS = ("streaming", "bursty")


def table2(findings: Findings) -> Tables:
    summary = findings.summary
    released = summary[summary["selection"] == "released"]
    like_paper = released[released["duty_cycles"] != "gcn"].set_index("scheme")
    paper = pd.DataFrame(TABLE2.values(), list(TABLE2)).loc[like_paper.index]
    latency, delivery = {"Scheme": paper.index}, {"Scheme": paper.index}
    for kind in _KINDS:
        ours, theirs = like_paper[f"{kind}_latency"], paper[f"{kind}_latency"]
        latency[f"{kind.title()}: paper"] = theirs.values
        latency[f"{kind.title()}: ours"] = with_interval(like_paper, f"{kind}_latency")
        latency[f"{kind.title()}: gap"] = (ours / theirs - 1).map("{:+.1%}".format).values
        latency[f"{kind.title()}: ranks"] = _ranks(theirs, ours)
        ours, theirs = 100 * like_paper[f"{kind}_delivery_rate"], paper[f"{kind}_delivery_rate"]
        delivery[f"{kind.title()}: paper"] = theirs.values
        delivery[f"{kind.title()}: ours"] = with_interval(like_paper, f"{kind}_delivery_rate", 1, 100)
        delivery[f"{kind.title()}: gap"] = (ours - theirs).map("{:+.1f}".format).values
        delivery[f"{kind.title()}: ranks"] = _ranks(-theirs, -ours)
    cells = [f"{s:.0f} / {b:.0f}" for s, b in summary[[f"{kind}_latency" for kind in _KINDS]].to_numpy()]
    source = summary["duty_cycles"].replace("", "constant")
    variants = summary.assign(cell=cells, heading=summary["selection"] + ", " + source)
    variants = variants.pivot(index="scheme", columns="heading", values="cell").loc[paper.index].fillna("")
    variants = variants[["released, constant", "released, gcn", "held, constant", "held, gcn"]]
    variants = variants.assign(**{"Links know": paper["local"], "All know": paper["shared"]})
    return {
        "Latency in slots, under `released` with the constant. Ranks are the paper's, then ours.": pd.DataFrame(
            latency
        ),
        "Delivery rate in per cent, likewise.": pd.DataFrame(delivery),
        "Streaming / bursty latency for each selection and source of duty cycles, and what a scheme needs to know "
        "(r: link rate, x: duty cycle, t0: the age of packets).": variants.rename_axis("Scheme").reset_index(),
    }


def capacity(findings: Findings) -> Tables:
    summary = findings.summary
    peaks = summary.loc[summary.groupby("policy", sort=False)["throughput"].idxmax()]
    paper = peaks["scheme"].map(lambda scheme: TABLE2[scheme].capacity)
    table = {
        "Policy": peaks["policy"],
        "Paper": paper,
        "Ours": with_interval(peaks, "throughput"),
        "Gap": (peaks["throughput"] / paper - 1).map("{:+.1%}".format),
        "At λ": peaks["load"],
    }
    return {"Peak throughput in packets a slot.": pd.DataFrame(table)}


def mobility(findings: Findings) -> Tables:
    summary = findings.summary
    rules = summary["maintenance"].replace("never-rising", "neighbour")
    latency, delivery = zip(*(TABLE3[key] for key in zip(summary["scheme"], rules, strict=True)), strict=True)
    table = {
        "Policy": summary["policy"],
        "Latency: paper": latency,
        "Latency: ours": with_interval(summary, "latency"),
        "Gap": (summary["latency"] / list(latency) - 1).map("{:+.1%}".format),
        "Delivered: paper": delivery,
        "Delivered: ours": with_interval(summary, "delivery_rate", 1, 100),
    }
    return {"Latency in slots, and delivery rate in per cent.": pd.DataFrame(table)}


def scaling(findings: Findings) -> Tables:
    summary = findings.summary
    rows = []
    for (traffic, selection, series), curve in summary.groupby(["traffic", "selection", "series"], sort=False):
        best, latency = curve.loc[curve["latency"].idxmin()], curve.set_index("scale")["latency"]
        rows.append([traffic, selection, series, f"{latency[1.0]:.1f}", best["scale"], f"{best['latency']:.1f}"])
    columns = ["Traffic", "Selection", "Policy", "Latency at a = 1", "Best a", "Latency there"]
    return {"The paper finds a = 1 best for edr, and nearly so for sp-xr-min.": pd.DataFrame(rows, columns=columns)}


def _ranks(theirs: pd.Series, ours: pd.Series) -> list[str]:
    return [f"{a:.0f}, {b:.0f}" for a, b in zip(theirs.rank(method="min"), ours.rank(method="min"), strict=True)]
