"""The rule behind `variant=auto`. docs/variants.md has the measurements that it rests on."""

from pifon.data import Measurement
from pifon.survey import Survey


def choose_variant(measurement: Measurement, survey: Survey) -> tuple[str, str]:
    """The variant that suits the measurement, and why."""
    return "generalized", "it models the interfaces between materials"
