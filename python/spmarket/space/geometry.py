"""Distances and projections. Points are n x 2: planar, or longitude and latitude in degrees."""

import numpy as np

from spcore.arrays import Floats

EARTH_RADIUS_KM = 6371.0088


def embed(xy: Floats, geographic: bool) -> Floats:
    """Points whose straight-line distances rank as the true ones: degrees go on a globe in km."""
    if not geographic:
        return xy
    lon, lat = np.radians(xy[..., 0]), np.radians(xy[..., 1])
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return EARTH_RADIUS_KM * np.stack(unit, axis=-1)


def distance(a: Floats, b: Floats, geographic: bool) -> Floats:
    """Between matching points (the leading axes broadcast): planar, or great circles in km."""
    straight = np.linalg.norm(embed(a, geographic) - embed(b, geographic), axis=-1)
    if not geographic:
        return straight
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(straight / (2 * EARTH_RADIUS_KM), 1.0))


def chord(length: float, geographic: bool) -> float:
    """The distance between embedded points that lie `length` apart."""
    if not geographic:
        return length
    return 2 * EARTH_RADIUS_KM * float(np.sin(min(length / (2 * EARTH_RADIUS_KM), np.pi / 2)))


def centre(xy: Floats, geographic: bool) -> Floats:
    """The mean location, right across the date line too."""
    if not geographic:
        return xy.mean(axis=0)
    x, y, z = embed(xy, True).mean(axis=0)
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def project(xy: Floats, origin: Floats, geographic: bool, *, conformal: bool = False) -> Floats:
    """Points on a plane around `origin`; degrees become km east and north.

    The projection keeps distances from the origin or, if `conformal`, circles (stereographic), and
    with them the sphere's Delaunay triangles.
    """
    if not geographic:
        return xy - origin
    lon, lat = np.radians(origin)
    east = [-np.sin(lon), np.cos(lon), 0.0]
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    up = embed(origin, True) / EARTH_RADIUS_KM
    local = embed(xy, True) @ np.array([east, north, up]).T
    across = np.hypot(local[:, 0], local[:, 1])
    angle = np.arctan2(across, local[:, 2])
    radius = EARTH_RADIUS_KM * (2 * np.tan(angle / 2) if conformal else angle)
    return local[:, :2] * (radius / np.maximum(across, 1e-300))[:, None]
