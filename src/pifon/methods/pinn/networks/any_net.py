"""Any `torch.nn.Module` as the B1+ Net or the EP Net: building it, and taking its derivatives."""

from typing import Any

import torch
from torch import Tensor, nn

from pifon.data.errors import InputError
from pifon.data.options import imported, instantiated
from pifon.methods.pinn.networks.sine_net import SineNet
from pifon.physics.jet import Jet


def build_net(block: dict[str, Any], inputs: int, outputs: int, key: str) -> nn.Module:
    """Build the network that a block of the configuration describes. `key` names that block."""
    if "_target_" not in block:
        return SineNet(inputs, outputs, **block)
    for name, value in block.items():
        _check_layers(value, f"{key}.{name}")
    return instantiated(block, key, nn.Module, inputs, outputs)


def _check_layers(value: Any, key: str) -> None:
    """Let nested blocks build only layers, so that a checkpoint cannot name code to run."""
    if isinstance(value, dict) and "_target_" in value:
        kind = imported(value["_target_"], f"{key}._target_")
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise InputError(f"{key}._target_={value['_target_']} is not a torch.nn.Module.")
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            _check_layers(part, key)


def check_net(net: nn.Module, inputs: int, outputs: int, name: str) -> None:
    """Refuse a network that does not map points (n, inputs) to (n, outputs)."""
    points, was_training = torch.zeros(5, inputs), net.training
    wanted = f"The {name} must map points of shape (n, {inputs}) to shape (n, {outputs})"
    try:
        with torch.no_grad():
            shape = tuple(net.eval()(points.to(next(net.parameters(), points))).shape)
    except RuntimeError as error:
        raise InputError(f"{wanted}, but it fails: {error}") from error
    finally:
        net.train(was_training)
    if shape != (len(points), outputs):
        raise InputError(f"{wanted}, but it gives {shape} for {len(points)} points.")


def carry(net: nn.Module, points: Tensor, carried: int, laplacian: bool) -> tuple[Tensor, Jet]:
    """Evaluate a network, with its spatial derivatives at some of the points.

    Args:
        net: A network from (n, dim) to (n, outputs).
        points: The inputs (n, dim).
        carried: The number of points, at the end of `points`, that also get derivatives.
        laplacian: Whether to compute the Laplacian as well as the gradient.

    Returns:
        The values (n − carried, outputs) at the leading points, and a `Jet` at the others.
    """
    if isinstance(net, SineNet) and type(net).forward is SineNet.forward:
        return net.carry(points, carried, laplacian)
    return by_autograd(net, points, carried, laplacian)


def by_autograd(
    net: nn.Module, points: Tensor, carried: int, laplacian: bool
) -> tuple[Tensor, Jet]:
    """Compute the result of `carry` by autograd. Each output row must depend on its point alone."""
    leading, last = points.split([len(points) - carried, carried])
    if not carried:
        value = net(leading)
        return value, Jet(value[:0], value.new_zeros(points.shape[1], 0, value.shape[1]), value[:0])
    is_training = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        last = last.detach().clone().requires_grad_()
        value = net(last)
        gradient = torch.stack([_slopes(column, last) for column in value.T], -1)
        curvature = value[:0]
        if laplacian:
            second = [
                torch.stack([_slopes(column, last)[axis] for column in along.T], -1)
                for axis, along in enumerate(gradient)
            ]
            curvature = torch.stack(second).sum(0)
    jet = Jet(value, gradient, curvature)
    if not is_training:
        jet = Jet(*(part.detach() for part in jet))
    return net(leading) if len(leading) else jet.value[:0], jet


def _slopes(values: Tensor, points: Tensor) -> Tensor:
    """Differentiate `values` (points,) along each axis, which gives (dim, points)."""
    if not values.requires_grad:  # a constant
        return torch.zeros_like(points).T
    return torch.autograd.grad(values.sum(), points, create_graph=True, materialize_grads=True)[0].T
