"""From the links that a source lists to distinct links: directions, repetitions, and links that never deliver."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

from bp_gym.errors import BpGymError
from bp_gym.io.readers.link_attributes import LinkValues
from bp_gym.io.readers.parsed_network import ParsedNetwork
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.sizes import check_size


class LinkSamples(NamedTuple):
    rates: list[float]
    ratios: list[float]  # delivery ratios or losses, as `LinkValues.are_losses` says


type Links = dict[tuple[int, int], LinkSamples]  # by node indices, which are in rising order for two-way links


def add_reverse_links(parsed: ParsedNetwork, values: LinkValues) -> tuple[ParsedNetwork, LinkValues]:
    """List each reverse rate as a link. A link without one has the same rate both ways, unless it is directed."""
    if values.rates is None or values.reverse_rates is None:
        return parsed, values
    reverse_rates = {
        index: values.rates[index] if rate is None else rate
        for index, rate in enumerate(values.reverse_rates)
        if rate is not None or not parsed.is_directed
    }
    extended_network = replace(
        parsed,
        sources=[*parsed.sources, *(parsed.targets[index] for index in reverse_rates)],
        targets=[*parsed.targets, *(parsed.sources[index] for index in reverse_rates)],
        is_directed=True,
        lists_both_directions=True,
    )
    extended_values = replace(
        values,
        rates=[*values.rates, *reverse_rates.values()],
        reverse_rates=None,
        ratios=[[*ratios, *(ratios[index] for index in reverse_rates)] for ratios in values.ratios],
    )
    return extended_network, extended_values


def resolve_direction(parsed: ParsedNetwork, report: Report) -> None:
    """Mark an undirected source as directed if it lists every link both ways, which means wires, not two cables."""
    if parsed.is_directed is not False:
        return
    pairs = {
        (source, target) for source, target in zip(parsed.sources, parsed.targets, strict=True) if source != target
    }
    if pairs and all((target, source) in pairs for source, target in pairs):
        parsed.is_directed = True
        report.notes.append("Every link is listed both ways, so each entry became one wire.")


def merge_links(parsed: ParsedNetwork, values: LinkValues, is_wired: bool, report: Report) -> Links:
    """Merge the entries of each link. Parallel wires add up their rates, and other repetitions are samples."""
    keeps_direction = is_wired and parsed.is_directed is not False
    index_by_name = {name: index for index, name in enumerate(parsed.nodes)}
    links: Links = {}
    unknown_names: dict[Hashable, None] = {}
    repeat_count = 0
    for row_index, (source, target) in enumerate(zip(parsed.sources, parsed.targets, strict=True)):
        pair = (index_by_name.get(source, -1), index_by_name.get(target, -1))
        if -1 in pair:
            report.dropped["links to unknown nodes"] += 1
            unknown_names.update(dict.fromkeys(name for name in (source, target) if name not in index_by_name))
            continue
        if pair[0] == pair[1]:
            report.dropped["self links"] += 1
            continue
        if not keeps_direction and pair[0] > pair[1]:
            pair = (pair[1], pair[0])
        if (samples := links.get(pair)) is None:
            samples = links[pair] = LinkSamples([], [])
        else:
            repeat_count += 1
        if values.rates and (rate := values.rates[row_index]) is not None:
            samples.rates.append(rate)
        for ratios in values.ratios:
            if (ratio := ratios[row_index]) is not None:
                samples.ratios.append(ratio)
    check_size(links=len(links))

    repeated_rates = [samples.rates for samples in links.values() if len(samples.rates) > 1]
    if is_wired and repeated_rates and not values.has_samples:
        if values.ratios:
            raise BpGymError(
                "A wire is listed several times with a rate and a loss, as parallel wires or as samples of one. Pass "
                "quality=True to average the samples, or quality=False to add up the wires and ignore the losses."
            )
        report.notes.append(f"Merged {repeat_count} parallel wires, and added up their capacities.")
        for rates in repeated_rates:
            rates[:] = [sum(rates)]
    else:
        expects_repeats = values.ratios or (parsed.lists_both_directions and not keeps_direction)
        if repeat_count and not expects_repeats:
            report.notes.append(f"Merged {repeat_count} repeated or reversed links.")
        if differing_count := sum(len(set(rates)) > 1 for rates in repeated_rates):
            report.notes.append(f"{differing_count} links have several rates, and each got their mean.")
    if unknown_names:
        examples = ", ".join(f"{name!r:.40}" for name in list(unknown_names)[:3])
        report.notes.append(
            f"Links name unknown nodes, such as {examples}. List them as nodes, or in NetJSON as local_addresses."
        )
    return links


def remove_dead_links(links: Links, names: list[Hashable], values: LinkValues, report: Report) -> Links:
    """Return `links` without those whose rates or delivery ratios are all 0."""
    if values.ratios and (incomplete := [pair for pair, samples in links.items() if not samples.ratios]):
        source, target = incomplete[0]
        raise BpGymError(
            f"{len(incomplete)} links have no delivery ratio or loss, such as {names[source]!r:.40} to "
            f"{names[target]!r:.40}. Add one to each, or pass quality=False."
        )
    dead_ratio = 1 if values.are_losses else 0
    live_links = {
        pair: samples
        for pair, samples in links.items()
        if set(samples.ratios) != {dead_ratio} and (any(samples.rates) or not samples.rates)
    }
    if dead_pairs := [pair for pair in links if pair not in live_links]:
        examples = ", ".join(f"{names[source]}-{names[target]}" for source, target in dead_pairs[:3])
        report.notes.append(f"Removed {len(dead_pairs)} links that never deliver, such as {examples:.200}.")
    return live_links


def convert_to_wires(
    live_links: Links, listed_links: Links, parsed: ParsedNetwork, two_way: bool | None, report: Report
) -> Links:
    """Add the opposite wire of each two-way link. A source that lists any link both ways has directions."""
    if two_way is None:
        two_way = not (parsed.is_directed or any((target, source) in listed_links for source, target in listed_links))
        if two_way and parsed.is_directed is None and parsed.sources:
            report.notes.append(
                "No link is listed both ways, so each became a two-way cable. two_way=False keeps them one-way."
            )
    elif not two_way and (parsed.is_directed is False or not parsed.sources):
        raise BpGymError("This source has no directions to keep. Remove two_way=False.")
    if not two_way:
        return live_links
    opposite_links = {(target, source): samples for (source, target), samples in live_links.items()}
    return {pair: samples for pair, samples in opposite_links.items() if pair not in listed_links} | live_links


def report_wired_source(parsed: ParsedNetwork, values: LinkValues, options: ReaderOptions, report: Report) -> None:
    """Report that a source of wires is read as radio links, unless `wired` is set."""
    if options.wired is not None:
        return
    if parsed.is_directed:
        reason = "The source is directed"
    elif parsed.is_wired_format:
        reason = "The format is one for wired networks"
    elif _has_asymmetric_rates(parsed, values):
        reason = "Some links have another rate each way"
    else:
        return
    report.notes.append(
        f"{reason}, but the links were read as radio links, which work both ways and conflict. Pass wired=True for "
        "one-way links without conflicts, or wired=False to confirm radio links."
    )


def _has_asymmetric_rates(parsed: ParsedNetwork, values: LinkValues) -> bool:
    if not values.rates:
        return False
    rates = dict(zip(zip(parsed.sources, parsed.targets, strict=True), values.rates, strict=True))
    return any(rates.get((target, source), rate) != rate for (source, target), rate in rates.items())
