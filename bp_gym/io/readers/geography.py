"""Latitude and longitude as metres on a plane."""

import numpy as np
from numpy.typing import NDArray

from bp_gym.errors import BpGymError, check_choice

LOOKS_LIKE_DEGREES = (
    "The positions look like degrees. If they are longitude and then latitude, give coordinates='degrees'. If they lie "
    "on a plane, give coordinates='plane'."
)
_EARTH_RADIUS = 6_371_008.8


def check_coordinates(coordinates: str | None) -> None:
    if coordinates is not None:
        check_choice("kind of coordinates", coordinates, ("degrees", "plane"))


def looks_like_degrees(places: NDArray[np.float64], widest: float = 30) -> bool:
    """A patch far from the origin, within the range of degrees, and not on whole numbers."""
    flat = places[:, :2]
    extent, far = np.ptp(flat, axis=0).max(), np.abs(flat).max(axis=0)
    on_earth = 1 < far.max() <= 180 and far.min() <= 90
    return bool(on_earth and 0 < extent < min(widest, far.max() / 3) and (flat % 0.5).any())


def to_metres(places: NDArray[np.float64]) -> NDArray[np.float64]:
    """East, north and any altitude. Within 500 km of the nodes' centre, distances are right to about 0.1%."""
    if (np.abs(places[:, :2]) > (90, 360)).any():
        raise BpGymError(
            "A latitude is past 90 degrees or a longitude past 360. If the positions lie on a plane, give "
            "coordinates='plane'. If the two are swapped in a table, name them with columns=."
        )
    lat, lon = np.radians(places[:, :2]).T
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x, y, z = points.mean(axis=0)
    lat0, lon0 = np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)
    east = np.array([-np.sin(lon0), np.cos(lon0), 0])
    up = np.array([np.cos(lat0) * np.cos(lon0), np.cos(lat0) * np.sin(lon0), np.sin(lat0)])
    flat = points @ np.column_stack([east, np.cross(up, east)])
    # The azimuthal equidistant projection: stretch each point to its true distance from the centre.
    sine = np.hypot(*flat.T)
    stretch = np.arctan2(sine, points @ up) / np.where(sine > 0, sine, 1)
    return np.column_stack([_EARTH_RADIUS * flat * stretch[:, None], places[:, 2:]])
