"""The Helmholtz equations of EPT as residuals, in any consistent unit of length."""

from torch import Tensor

from pifon.physics.jet import Jet


def simplified(b1: Jet, eps_c: Jet, k0_squared: float) -> Tensor:
    """∇²B + k0² εc B, which holds where the properties are constant."""
    return b1.laplacian + k0_squared * eps_c.value * b1.value


def generalized(b1: Jet, eps_c: Jet, k0_squared: float, coupling: Tensor) -> Tensor:
    """∇²B + k0² εc B − [(∂x − i∂y)B (∂x + i∂y)εc + ∂zB ∂zεc] / εc, which holds where Bz = 0."""
    interface = (b1.gradient * (coupling @ eps_c.gradient)).sum(0)
    return simplified(b1, eps_c, k0_squared) - interface / eps_c.value


def simplified_phase(phase: Jet, conductivity: Jet, omega_mu0: float) -> Tensor:
    """∇²φ − ωμ0σ for the transmit phase φ, which is half the transceive phase."""
    return phase.laplacian - omega_mu0 * conductivity.value


def generalized_phase(phase: Jet, conductivity: Jet, omega_mu0: float) -> Tensor:
    """σ [∇·(∇φ/σ) − ωμ0] for the transmit phase φ."""
    interface = (phase.gradient * conductivity.gradient).sum(0)
    return simplified_phase(phase, conductivity, omega_mu0) - interface / conductivity.value
