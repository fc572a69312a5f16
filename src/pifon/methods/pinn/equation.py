"""The equation's residual on the networks' real and scaled outputs."""

from pkgutil import resolve_name

import numpy as np
import torch
from torch import Tensor, nn

from pifon.data.errors import InputError
from pifon.methods.pinn.scales import Scales
from pifon.physics import residuals
from pifon.physics.bore import coupling_matrix
from pifon.physics.jet import Jet
from pifon.physics.residuals import Residual


class ScaledEquation(nn.Module):
    """The equation, from `physics.residuals` or from the user. It has no trainable parameters."""

    coupling: Tensor

    def __init__(
        self,
        name: str,
        own: Residual | str | None,
        scales: Scales,
        bore: list[float],
        axes: list[int],
    ) -> None:
        super().__init__()
        self.scales = scales
        self.phase_only = len(scales.offset) == 1
        built_in = (residuals.OF_PHASE if self.phase_only else residuals.OF_FIELD)[name]
        self.function = _named(own) if isinstance(own, str) else own or built_in
        self.is_built_in = self.function is built_in
        coupling = torch.tensor(coupling_matrix(np.array(bore), axes), dtype=torch.complex64)
        # This matrix joins ∇B1+ with ∇εc. It is kept as real numbers, since DDP cannot always share
        # complex buffers.
        self.register_buffer("coupling", torch.view_as_real(coupling), persistent=False)

    def forward(self, signal: Jet, offset: Tensor, properties: Jet) -> Tensor:
        """Compute the equation's residual at the collocation points, in the units of `Scales`.

        Args:
            signal: The B1+ Net's output (points, outputs), with its gradient and Laplacian.
            offset: The constant (outputs,) that must be added to that output to give the field.
            properties: εr and σ/(ωε0) (points, 2), with their gradients. For a phase alone, only
                σ/(ωε0) is given.

        Returns:
            The residual (points, outputs). For a field, these are each channel's real and
            imaginary parts.
        """
        k_squared, channels = self.scales.k_squared, self.scales.channels
        coupling = torch.view_as_complex(self.coupling)
        if self.phase_only:
            return self.function(signal, properties, k_squared / self.scales.signal, coupling)
        field = signal._replace(value=signal.value + offset)
        # To the equation, each channel at each point is a point of its own.
        b1 = Jet(*(_complex(part) for part in field))
        if channels > 1:
            properties = Jet(*(part.tile(channels) for part in properties))
        # εc = εr − iσ/(ωε0), so the second property enters with a minus sign.
        eps_c = Jet(*(_complex(part).conj() for part in properties))
        residual = self.function(b1, eps_c, k_squared, coupling).resolve_conj()
        return torch.view_as_real(residual).view_as(signal.value)

    def squares(self, signal: Jet, offset: Tensor, properties: Jet) -> Tensor:
        """Give the squared residual at each point, relative to the size of the equation's terms."""
        squares = self.forward(signal, offset, properties).square().sum(1)
        squares = squares / (self.scales.channels * self.scales.amplitude**2)
        if self.scales.channels == 1:
            return squares
        # An array's fields are far stronger near its loops.
        strength = (signal.value.detach() + offset).square().sum(1)
        return squares * (strength.mean() / strength)


def name_of(residual: Residual | str | None) -> str | None:
    """Give the "module:name" by which a checkpoint remembers a residual."""
    if residual is None or isinstance(residual, str):
        return residual
    # Importing an object's name would give its class, or a method without its object.
    is_plain = hasattr(residual, "__qualname__") and not hasattr(residual, "__self__")
    name = residual.__qualname__ if is_plain else f"<{type(residual).__name__}>"
    return f"{residual.__module__}:{name}"


def _named(name: str) -> Residual:
    """Import the residual function that is called "module:name"."""
    try:
        function: Residual = resolve_name(name)
    except (ImportError, AttributeError, ValueError):
        raise InputError(
            f"These networks were trained with the residual {name}, which cannot be imported. Put "
            "its folder on PYTHONPATH, or pass it as load_from_checkpoint(path, residual=...)."
        ) from None
    return function


def _complex(parts: Tensor) -> Tensor:
    """Turn (..., points, 2 · channels) into complex numbers (..., points · channels)."""
    pairs = parts if parts.shape[-1] == 2 else parts.unflatten(-1, (-1, 2)).flatten(-3, -2)
    return torch.view_as_complex(pairs if pairs.stride(-1) == 1 else pairs.contiguous())
