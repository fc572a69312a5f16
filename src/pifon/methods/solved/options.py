"""The options of `variant=solved`, and the main tuned numbers. Others are by their code."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from pydantic import PositiveFloat, PositiveInt

from pifon.data.options import Options


class SolvedOptions(Options):
    """The `variant` block. conf/variant/solved.yaml explains the keys."""

    iterations: PositiveInt = 40
    smoothing: PositiveFloat | Literal["auto"] = "auto"
    estimate_bz: bool = True
    solver_iterations: PositiveInt = 200
    most_voxels: PositiveInt = 2_500_000
    permittivity: PositiveFloat | Literal["auto"] = "auto"
    fit_ramp: bool = True
    discount_outliers: bool = True
    uncertainty: bool = True


class Round(NamedTuple):
    """The errors and the priors are estimated, and then the `free` unknowns fitted."""

    length: float  # in units of `SolvedOptions.iterations`
    free: tuple[Literal["tissues", "contrasts", "placement", "deviations"], ...]


@dataclass(frozen=True)
class Tuning:
    """docs/solved.md says on which scans these were chosen."""

    # The finite volumes' own errors.
    sharpening: float = 0.1  # voxels²: a face's medium is the mean of two voxels, which blurs
    mixing: float = 0.18  # of the relative variance of σ in a voxel, by which the field sees less
    wall_shift: float = 0.15  # voxels, by which ringing displaces the phase at a wall
    # Shares of the Nyquist limit, beyond which the errors are taken to outgrow the noise. They
    # are alike at every edge, so they would bias the tissues more than they do one lesion.
    resolved_for_tissues: float = 0.4
    resolved: float = 0.7
    # The equation's, mostly for lack of Bz.
    level_error: float = 0.03  # of σ
    contrast_error: float = 0.1  # of a strong contrast nearby, at two standard deviations
    magnitude_error: float = 0.1  # of what a modelled |B1+| adds to σ, if εr is known
    handedness: float = 0.003  # of |B1+|: a smaller difference from |B1−| may be an error
    volume_error: float = 0.5  # of σ, for each unit of its mean square step between voxels
    detail_error: float = 0.3  # of what the first guide lacks, and the others or the field add

    # C.
    local_mean: float = 0.012  # m: the spacing of the bumps over which it is taken
    smooth_error: float = 0.005  # of |εc|: the least that the residual's long waves count for
    error_share: float = 0.04  # of their power, once deviations are there to explain the rest
    least_noise: float = 3e-4  # rad, or of the median magnitude
    weak_channel: float = 0.5  # of the RMS field: below it, noise outweighs the model's errors
    rough: float = 4.0  # times the median power: a neighbourhood so rough counts half
    far: float = 7.0  # times the median residual: one so far off counts half
    fluid: float = 3.0  # times the median σ: so good a conductor may flow

    # The prior on εr: that of brain tissue at each frequency in Hz, rising with water as σ does.
    typical_permittivity: tuple[tuple[float, float], ...] = ((64e6, 82), (128e6, 63), (298e6, 52))
    following: float = 0.25  # d ln εr / d ln σ
    # Standard deviations of the Gaussian priors.
    contrast_spread: float = 1.0  # of a tissue's or a region's σ over the mean σ, and of each level
    permittivity_spread: float = 0.3  # of a tissue's ln εr, beyond what follows σ
    boundary_spread: float = 0.1  # rad, or of the median magnitude
    smoothed_spread: float = 0.02  # the same, of a polynomial through a coarse B1+ map
    common_phase_spread: float = 0.3  # rad, of each term of the channels' polynomial
    ramp_spread: float = 5.0  # rad/m
    slab: float = 0.33  # of its width: a body that is so short shows no centre along the bore
    motion_spread: float = 0.002  # m, in one round

    # The deviations.
    bumps: tuple[float, float] = 0.002, 0.032  # m: the least and the greatest spacing
    structure: float = 0.008  # m: that of the bumps which scale what the guides show
    overlap: float = 5.0  # so many bumps share what the data say of one place
    standing_out: float = 4.0  # times the expected power, beyond which a bump's prior widens

    anatomical: float = 0.2  # of σ̄: guides whose contrast is larger show tissues
    # A receive array's phase.
    receive_length: float = 0.012  # m: the spacing of the bumps over which it is smooth
    slow_change: float = 0.09  # of σ̄: tissue does not stray so far in half of the body

    rounds: tuple[Round, ...] = (
        Round(0.25, ("tissues", "contrasts")),
        Round(0.25, ("tissues", "contrasts", "placement")),
        Round(0.2, ("tissues", "contrasts", "placement")),
        Round(0.2, ("tissues", "placement")),
        *[Round(0.25, ("deviations",))] * 4,
    )
    # Of a solve's error. Each starts from the last, so that errors do not persist.
    reduction: float = 0.2
    first_reduction: float = 0.02
    final_reduction: float = 1e-3


TUNING = Tuning()
