"""The links' mean rates: those of the source, or those that the options give, in packets per slot."""

from collections.abc import Mapping
from typing import Any

from bp_gym import limits
from bp_gym.errors import BpGymError, check_number
from bp_gym.io.readers.link_attributes import LinkValues
from bp_gym.io.readers.reader_options import NO_RATES, Link, ReaderOptions
from bp_gym.io.readers.report import Report

_PAPER_MEAN_RATE = 26
_MAX_UNSCALED_CAPACITY = 1000  # a larger capacity is in some unit of bits


def compute_mean_rates(
    links: list[Link], samples: list[list[float]], values: LinkValues, options: ReaderOptions, report: Report
) -> list[float] | None:
    """Return a rate for each link from its `samples` and the options, or None if instances are to draw them."""
    if options.rate_column and not any(samples):
        raise BpGymError(f"rates={options.rate_column!r}, but no link has a value of that name.")
    rates = _select_rates(links, samples, values, options, report)
    if rates is None:
        if options.rescales_rates:
            raise BpGymError("There are no rates to rescale. Name their column or attribute with rates=.")
        return None
    are_from_source = options.rates is None or options.rate_column is not None
    max_unscaled_rate = _MAX_UNSCALED_CAPACITY if values.has_unknown_unit else limits.RATE
    if options.mean_rate:
        factor = options.mean_rate * len(rates) / sum(rates)
    elif options.rate_scale:
        factor = options.rate_scale
    elif options.wired and are_from_source and max(rates) > max_unscaled_rate:
        factor = _PAPER_MEAN_RATE * len(rates) / sum(rates)
    else:
        factor = 1
    rates = [rate * factor for rate in rates]
    if not limits.LEAST_MEAN_RATE <= min(rates) <= max(rates) <= limits.RATE:
        raise BpGymError(
            f"The link rates are {min(rates):g} to {max(rates):g}, but must be from {limits.LEAST_MEAN_RATE} to "
            f"{limits.RATE:,} packets per slot. Rescale them with rate_scale= or mean_rate=, or pass rates='none'."
        )
    if values.has_unknown_unit or (options.wired and factor != 1 and not options.rate_scale):
        report.notes.append(
            f"The link rates are {values.rate_heading!r}, of which {1 / factor:.6g} is one packet a slot: they are "
            f"{min(rates):.4g} to {max(rates):.4g}. mean_rate= or rate_scale= sets the scale."
        )
    return rates


def get_link_key(link: Any, is_one_way: bool) -> tuple[str, ...]:
    """Return a key that is the same for the names 7 and "7", and unless `is_one_way`, for both directions."""
    return tuple(map(str, link) if is_one_way else sorted(map(str, link)))


def _select_rates(
    links: list[Link], samples: list[list[float]], values: LinkValues, options: ReaderOptions, report: Report
) -> list[float] | None:
    if isinstance(options.rates, str) and options.rates == NO_RATES:
        return None
    if not isinstance(options.rates, Mapping | str | None):
        return [_check_rate(options.rates)] * len(links)
    rates = [sum(link_samples) / len(link_samples) if link_samples else None for link_samples in samples]
    if isinstance(options.rates, Mapping):
        is_one_way = bool(options.wired)
        keys = [get_link_key(link, is_one_way) for link in links]
        rate_by_key = {
            get_link_key(link if isinstance(link, tuple) else [link], is_one_way): _check_rate(rate)
            for link, rate in options.rates.items()
        }
        report.dropped["rates of unknown links"] += len(rate_by_key.keys() - set(keys))
        # A wire without a rate of its own gets that of the opposite wire.
        rates = [
            rate_by_key.get(key, rate or rate_by_key.get(key[::-1])) for key, rate in zip(keys, rates, strict=True)
        ]
    known_rates = [rate for rate in rates if rate is not None]
    if known_rates and len(known_rates) < len(links):
        raise BpGymError(
            f"{len(links) - len(known_rates)} links have no {values.rate_heading!r}, such as "
            f"{links[rates.index(None)]}. Add one to each, or pass rates='none' to draw all rates at random."
        )
    return known_rates or None


def _check_rate(rate: Any) -> float:
    if check_number("A rate in rates=", rate, -1e300, 1e300) <= 0:
        raise BpGymError(f"A rate in rates= must be positive, not {rate:g}.")
    return rate
