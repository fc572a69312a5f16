"""The networks' uncertainty, from trainings on half the voxels with other seeds.

The estimate from a random half differs from the estimate from all voxels by about as much as noise
moves the latter. It is also regularised more. The error that all trainings share is added, at the
size that it has in the paper's phantoms.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from pifon.data.maps import Maps
from pifon.data.remarks import Remark
from pifon.data.voxels import nearest_index
from pifon.methods.base import Task
from pifon.simulate.phantom import drop_voxels

_EQUATION_ERROR = 0.015  # as a share of σ
_EDGE_ERROR = 0.25  # as a share of the step to a neighbour, since an edge may lie a voxel off


def with_uncertainty(maps: Maps, task: Task, train: Callable[[Task], Maps], count: int) -> Maps:
    """Add the standard deviation of σ, in S/m, to the maps.

    Args:
        maps: The reconstruction from all the measured voxels.
        task: The task that gave `maps`.
        train: A function that trains the networks on a task, and returns their maps.
        count: The number of further trainings. With 0, `maps` is returned unchanged.
    """
    squares = []
    for number in range(count):
        rng = np.random.default_rng([task.seed, 3, number])
        half = Task(
            drop_voxels(task.measurement, 0.5, rng), task.estimates, int(rng.integers(2**31))
        )
        squares.append((train(half).conductivity - maps.conductivity) ** 2)
    if not squares:
        return maps
    whole = maps.conductivity[nearest_index(maps.mask)]
    steps = ndimage.morphological_gradient(whole, 3)
    variance = np.mean(squares, 0) + (_EQUATION_ERROR * whole) ** 2 + (_EDGE_ERROR * steps) ** 2
    findings = (
        *maps.findings,
        (
            Remark("resampling", "Uncertainty"),
            f"it comes from {count} further trainings on random halves of the voxels, and was "
            "calibrated on phantoms",
        ),
    )
    return replace(maps, conductivity_sd=np.sqrt(variance), findings=findings)
