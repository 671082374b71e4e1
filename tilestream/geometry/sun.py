"""The sun as old or missing metadata leaves it to be worked out."""

from calendar import isleap
from datetime import date
from math import asin, cos, degrees, pi, radians, sin, tan

LANDSAT_INCLINATION = 98.2  # degrees
LANDSAT_CROSSING = 10.2  # mean solar hour at the equator, Landsat 8 and 9


def _year_angle(day: date, since: float) -> float:
    return 2 * pi * (day.timetuple().tm_yday - since) / (365 + isleap(day.year))


def distance(day: date) -> float:
    """Earth to sun in AU (Chuvieco and Hantson 2010, equation 6)."""
    return 1 + 0.01674 * sin(_year_angle(day, 93.5))


def elevation_at_overpass(day: date, latitude: float) -> float:
    """Degrees, on Landsat's daytime pass; good to about two degrees."""
    season = _year_angle(day, 81)
    declination = asin(sin(radians(23.44)) * sin(season))
    equation_of_time = 9.87 * sin(2 * season) - 7.53 * cos(season) - 1.5 * sin(season)  # minutes
    lat = radians(latitude)
    drift = asin(max(-1, min(1, tan(lat) / tan(radians(180 - LANDSAT_INCLINATION)))))
    hour = radians(15 * (LANDSAT_CROSSING - 12 + equation_of_time / 60)) + drift
    return degrees(asin(sin(lat) * sin(declination) + cos(lat) * cos(declination) * cos(hour)))
