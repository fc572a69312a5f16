"""The Helmholtz equations of EPT as residuals, in any consistent unit of length.

Each function takes a field and a medium as `Jet`s, a constant (k0² or ωμ0), and the matrix M from
`physics.bore` as `coupling`. It returns the residual at each point.
"""

from collections.abc import Callable

from torch import Tensor

from pifon.physics.jet import Jet

Residual = Callable[[Jet, Jet, float, Tensor], Tensor]


def simplified(b1: Jet, eps_c: Jet, k0_squared: float, coupling: Tensor | None = None) -> Tensor:
    """Compute the residual ∇²B + k0² εc B, which is zero where the properties are constant."""
    return b1.laplacian + k0_squared * eps_c.value * b1.value


def generalized(b1: Jet, eps_c: Jet, k0_squared: float, coupling: Tensor) -> Tensor:
    """Compute the residual of the generalized Helmholtz equation, which holds where Bz = 0.

    ∇²B + k0² εc B − [(∂x − i∂y)B (∂x + i∂y)εc + ∂zB ∂zεc] / εc
    """
    interface = (b1.gradient * (coupling @ eps_c.gradient)).sum(0)
    return simplified(b1, eps_c, k0_squared) - interface / eps_c.value


def simplified_phase(
    phase: Jet, conductivity: Jet, omega_mu0: float, coupling: Tensor | None = None
) -> Tensor:
    """Compute the residual ∇²φ − ωμ0σ. φ is the transmit phase, or half the transceive phase."""
    return phase.laplacian - omega_mu0 * conductivity.value


def generalized_phase(
    phase: Jet, conductivity: Jet, omega_mu0: float, coupling: Tensor | None = None
) -> Tensor:
    """Compute the residual σ [∇·(∇φ/σ) − ωμ0] for the transmit phase φ."""
    interface = (phase.gradient * conductivity.gradient).sum(0)
    return simplified_phase(phase, conductivity, omega_mu0) - interface / conductivity.value


OF_FIELD: dict[str, Residual] = {"simplified": simplified, "generalized": generalized}
OF_PHASE: dict[str, Residual] = {"simplified": simplified_phase, "generalized": generalized_phase}
