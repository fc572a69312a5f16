"""The rule behind `variant=auto`. docs/variants.md has the measurements that it rests on."""

from pifon.data import Measurement
from pifon.physics.medium import PROTON_HZ_PER_TESLA
from pifon.survey import Survey

HIGH_FIELD = 3.3 * PROTON_HZ_PER_TESLA  # Hz; above this, Bz and the transceive assumption matter


def choose_variant(measurement: Measurement, survey: Survey) -> tuple[str, str]:
    """The variant that suits the measurement, and why."""
    if measurement.frequency > HIGH_FIELD:
        return "simplified", "above 3 T, Bz is too large for the generalized equation"
    return "generalized", "up to 3 T, Bz is small and the equation holds across interfaces"
