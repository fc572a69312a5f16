"""A measurement with its truth, which only the scoring may see."""

from typing import NamedTuple

from pifon.data.maps import Maps
from pifon.data.measurement import Measurement


class Case(NamedTuple):
    """A measurement, and the truth that it is scored against, if that is known."""

    measurement: Measurement
    truth: Maps | None = None
