"""A full-wave solver for any voxel body: the volume integral equation on a Yee grid.

With P = (εc − 1)E and the potential A = G ∗ P, the total field obeys

    E = E_incident + (k0² + ∇∇·) A.

E lives on the voxels' edges, where it is tangential to every interface and so continuous; B, its
curl, lives on their faces. Index (i, j, k) of component `a` is the edge that leaves the corner
(i, j, k) along axis `a`.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pifon.data.errors import ConvergenceError
from pifon.data.progress import progress_bar
from pifon.physics.medium import angular, vacuum_wavenumber
from pifon.simulate.green import GreenConvolution
from pifon.simulate.sources import Birdcage, Loop, Loops, PlaneWave, RotatingField, Source

AXES = range(3)


class Scatterer:
    """A body, given as εc (x, y, z) on voxels of `spacing` in m, centred on the origin."""

    def __init__(
        self, eps_c: np.ndarray, spacing: np.ndarray, frequency: float, quiet: bool = False
    ) -> None:
        self.spacing, self.frequency, self.quiet = spacing, frequency, quiet
        self.k0 = vacuum_wavenumber(frequency)
        # A margin of air holds the differences of A, so that `roll` never wraps into the body.
        contrast = np.pad(eps_c - 1, [(1, 2)] * 3)
        self.shape = contrast.shape
        self.green = GreenConvolution(self.shape, spacing, self.k0)
        edges = [contrast] * 3
        for a in AXES:
            for across in set(AXES) - {a}:
                edges[a] = (edges[a] + np.roll(edges[a], 1, across)) / 2
        self.contrast = torch.tensor(np.stack(edges), dtype=torch.complex64)
        self.body = self.contrast != 0

    def magnetic_field(
        self, incident: Tensor, tolerance: float = 1e-4, max_iterations: int = 2000
    ) -> np.ndarray:
        """Solve for the total magnetic field that an incident electric field produces.

        Args:
            incident: The incident E in V/m on the voxels' edges, as `self.incident` returns it.
            tolerance: The relative residual at which the solver stops.
            max_iterations: The number of iterations after which a `ConvergenceError` is raised.

        Returns:
            B (3, x, y, z) in tesla at the voxels' centres.
        """
        contrast = self.contrast[self.body]

        def spread(polarisation: Tensor) -> Tensor:
            return torch.zeros_like(self.contrast).masked_scatter_(self.body, polarisation)

        def operator(polarisation: Tensor) -> Tensor:
            return polarisation / contrast - self._radiated(spread(polarisation))[self.body]

        polarisation = _conjugate_residuals(
            operator,
            incident[self.body].to(torch.complex64),
            contrast / (contrast + 1),  # makes the flux density the unknown
            tolerance,
            max_iterations,
            self.quiet,
        )
        # ∇∇·A has no curl.
        electric = incident + self.k0**2 * self._potential(spread(polarisation))
        field = []
        for a in AXES:
            b, c = (a + 1) % 3, (a + 2) % 3
            curl = self._forward(electric[c], b) - self._forward(electric[b], c)
            field.append(1j / angular(self.frequency) * (curl + curl.roll(-1, a)) / 2)
        return torch.stack(field)[:, 1:-2, 1:-2, 1:-2].numpy()

    def of_both_drives(
        self, source: PlaneWave | RotatingField | Birdcage, tolerance: float = 1e-4
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve for B (3, x, y, z) in tesla, for the transmit drive and for the opposite drive."""
        transmit, receive = self.incident(source, 1), self.incident(source, -1)
        # Solve for the two linear modes: a rotating one has Σ E² = 0, on which COCR breaks down.
        even = self.magnetic_field((transmit + receive) / 2, tolerance)
        odd = self.magnetic_field((transmit - receive) / 2, tolerance)
        return even + odd, even - odd

    def incident(
        self, source: PlaneWave | RotatingField | Birdcage | Loop, sense: int = 1
    ) -> Tensor:
        """Sample the source's E (3, *self.shape) in V/m on the voxels' edges.

        `sense` is +1 for the drive that transmits, and −1 for the opposite drive.
        """
        corners = np.moveaxis(np.indices(self.shape), 0, -1) - (np.array(self.shape) - 1) / 2
        components = [
            source.electric((corners + np.eye(3)[a] / 2) * self.spacing, a, self.frequency, sense)
            for a in AXES
        ]
        return torch.tensor(np.stack(components))

    def _forward(self, values: Tensor, axis: int) -> Tensor:
        """Take the forward difference along `axis`, per m."""
        return (values.roll(-1, axis) - values) / self.spacing[axis]

    def _potential(self, polarisation: Tensor) -> Tensor:
        """Compute the potential A = G ∗ P of a polarisation P (3, *self.shape)."""
        return torch.stack([self.green(component) for component in polarisation])

    def _radiated(self, polarisation: Tensor) -> Tensor:
        """Compute the electric field (k0² + ∇∇·) A that a polarisation radiates."""
        # ∇·A is taken as G ∗ ∇·P: two differences of A itself would drown in float32 rounding.
        charge = torch.stack([self._forward(polarisation[a], a).roll(1, a) for a in AXES]).sum(0)
        divergence = self.green(charge)
        gradient = torch.stack([self._forward(divergence, a) for a in AXES])
        return self.k0**2 * self._potential(polarisation) + gradient


def _conjugate_residuals(
    operator: Callable[[Tensor], Tensor],
    right: Tensor,
    preconditioner: Tensor,
    tolerance: float,
    max_iterations: int,
    quiet: bool,
) -> Tensor:
    """Solve operator(x) = right by the COCR method (Sogabe and Zhang, 2007).

    The operator is complex symmetric, and none of SciPy's solvers makes use of that symmetry.
    `preconditioner` is the diagonal of an approximate inverse, and `tolerance` is the relative
    residual at which to stop.
    """
    solution = torch.zeros_like(right)
    residual = right.clone()
    direction, mapped_direction = torch.zeros_like(right), torch.zeros_like(right)
    if not right.any():
        return solution
    previous, error = torch.ones(()), 1.0
    with progress_bar("Simulating the field", -np.log10(tolerance), quiet) as show:
        for _ in range(max_iterations):
            search = preconditioner * residual
            mapped = operator(search)
            product = (search * mapped).sum()
            direction = search + product / previous * direction
            mapped_direction = mapped + product / previous * mapped_direction
            step = product / (preconditioner * mapped_direction.square()).sum()
            solution += step * direction
            residual -= step * mapped_direction
            previous = product
            error = float(residual.norm() / right.norm())
            if error < tolerance:
                return solution
            if not np.isfinite(error):
                break
            show(-np.log10(error))
    raise ConvergenceError(
        f"The field simulation did not converge: its relative residual is {error:.1e} and should "
        f"be below {tolerance:.0e}. Check the phantom's properties, or use smaller voxels."
    )


def solve_fields(
    eps_c: np.ndarray, spacing: np.ndarray, frequency: float, source: Source
) -> dict[str, np.ndarray]:
    """Simulate the magnetic fields in a body that is centred in the source.

    Args:
        eps_c: The complex relative permittivity (x, y, z), which is 1 in air.
        spacing: The voxel's sides (3,) in m.
        frequency: The frequency in Hz.
        source: The coil or the incident wave.

    Returns:
        The fields (x, y, z) in tesla at the voxels' centres. `b1plus` is (Bx + iBy)/2 and `bz` is
        Bz, of the transmit drive. `b1minus` is (Bx − iBy)/2 of the receive drive, so that the
        phases of `b1plus` and `b1minus` add up to the transceive phase. An array's fields have a
        last axis of its loops.
    """
    scatterer = Scatterer(eps_c, spacing, frequency)
    if isinstance(source, Loops):
        fields = [scatterer.magnetic_field(scatterer.incident(loop)) for loop in source.elements()]
        bx, by, bz = np.stack(fields, -1)
        return {"b1plus": (bx + 1j * by) / 2, "b1minus": (bx - 1j * by) / 2, "bz": bz}
    (bx, by, bz), (receive_x, receive_y, _) = scatterer.of_both_drives(source)
    return {"b1plus": (bx + 1j * by) / 2, "b1minus": (receive_x - 1j * receive_y) / 2, "bz": bz}
