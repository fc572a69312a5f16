"""Helmholtz EPT: the simplified equation, solved for the properties voxel by voxel."""

import numpy as np

from pifon.data.maps import Maps
from pifon.data.voxels import scatter
from pifon.methods.base import Task
from pifon.methods.classical.derivatives import Classical, savitzky_golay
from pifon.physics.medium import MU0, angular, vacuum_wavenumber


class Helmholtz(Classical):
    """Helmholtz EPT, which takes the properties as constant within the kernel."""

    def reconstruct(self, task: Task) -> Maps:
        """Compute εc = −∇²B / (k0² B), or σ = ∇²φ / (ωμ0) from the transmit phase alone."""
        grid = task.measurement.grid
        mask = task.measurement.mask
        frequency = task.measurement.frequency
        signal = self.signal(task.measurement)
        where, _, second = savitzky_golay(signal, grid, self.kernel)
        laplacian = scatter(second.sum(0), where)
        if not np.iscomplexobj(signal):
            return Maps(grid=grid, mask=mask, conductivity=laplacian / (angular(frequency) * MU0))
        eps_c = -laplacian / (vacuum_wavenumber(frequency) ** 2 * np.where(where, signal, 1))
        return self.maps(task.measurement, eps_c)
