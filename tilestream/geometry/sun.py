"""The sun's distance and elevation, for scenes whose metadata does not give them."""

from calendar import isleap
from datetime import date
from math import asin, cos, degrees, pi, radians, sin, tan

ECCENTRICITY = 0.01674  # of the Earth's orbit
OBLIQUITY = 23.44  # degrees
MEAN_DISTANCE_DAY = 93.5  # the day of the year on which the sun is 1 AU away, and receding
EQUINOX_DAY = 81  # the day of the year of the March equinox
LANDSAT_INCLINATION = 98.2  # degrees
LANDSAT_CROSSING = 10.2  # mean solar hour at the equator, Landsat 8 and 9
DEGREES_PER_HOUR = 15


def _year_angle(day: date, since: float) -> float:
    """Return the part of a year from the day of the year `since` until `day`, in radians."""
    days_in_year = 366 if isleap(day.year) else 365
    return 2 * pi * (day.timetuple().tm_yday - since) / days_in_year


def distance(day: date) -> float:
    """Return the distance from Earth to sun in AU (Chuvieco and Hantson 2010, equation 6)."""
    return 1 + ECCENTRICITY * sin(_year_angle(day, MEAN_DISTANCE_DAY))


def elevation_at_overpass(day: date, latitude: float) -> float:
    """Return the sun's elevation as Landsat passes over a latitude by day, both in degrees.

    It is good to about two degrees.
    """
    season = _year_angle(day, EQUINOX_DAY)
    declination = asin(sin(radians(OBLIQUITY)) * sin(season))
    equation_of_time = 9.87 * sin(2 * season) - 7.53 * cos(season) - 1.5 * sin(season)  # minutes
    hours_after_noon = LANDSAT_CROSSING - 12 + equation_of_time / 60  # at the equator

    # The orbit is inclined, so the local time of the pass is later to the north of the equator.
    lat = radians(latitude)
    sin_drift = tan(lat) / tan(radians(180 - LANDSAT_INCLINATION))
    drift = asin(max(-1, min(1, sin_drift)))
    hour_angle = radians(DEGREES_PER_HOUR * hours_after_noon) + drift

    sin_elevation = sin(lat) * sin(declination) + cos(lat) * cos(declination) * cos(hour_angle)
    return degrees(asin(sin_elevation))
