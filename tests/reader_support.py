"""Helpers for the tests of the readers."""

import warnings

from bp_gym import BpGymError


def capture_result(reader, source, **options):
    """Return the result and the text of the warnings, or None and the text of the `BpGymError`."""
    with warnings.catch_warnings(record=True, action="always") as records:
        try:
            result = reader(source, **options)
        except BpGymError as error:
            return None, str(error).removeprefix(f"{source}: ")
    return result, " ".join(str(record.message) for record in records)


def get_flow_rates(flows):
    return {(flow.source, flow.destination): flow.rate for flow in flows}


def get_link_values(network, field_name):
    """Return a per-link field of `network` by the names of each link's endpoints."""
    links = [(network.names[source], network.names[target]) for source, target in network.links.tolist()]
    return dict(zip(links, getattr(network, field_name).tolist(), strict=True))
