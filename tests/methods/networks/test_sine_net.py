import numpy as np
import pytest
import torch
from helpers import BRIEF, uniform_scan

import pifon
from pifon.methods.pinn.networks import kernels
from pifon.methods.pinn.networks.sine_net import SineNet


@pytest.fixture(params=[1, 2, 3])
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield request.param
    torch.set_num_threads(before)


def by_autograd(net, points):
    points = points.clone().requires_grad_()
    value = net(points)

    def slope(column):
        return torch.autograd.grad(column.sum(), points, create_graph=True)[0]

    gradient = torch.stack([slope(column).T for column in value.T], -1)
    laplacian = sum(
        torch.stack([slope(column)[:, axis] for column in along.T], -1)
        for axis, along in enumerate(gradient)
    )
    return value, gradient, laplacian


def random_net(dim, fourier_scale, width=16):
    torch.manual_seed(0)
    net = SineNet(dim, 2, width, depth=3, fourier_scale=fourier_scale)
    with torch.no_grad():
        for layer in net.layers:
            layer[:, -1].normal_()
    return net


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("fourier_scale", [None, 2.0])
def test_carried_derivatives_equal_autograd_in_float64(dim, fourier_scale):
    net, points = random_net(dim, fourier_scale).double(), torch.randn(11, dim).double()
    leading, jet = net.carry(points, carried=7, laplacian=True)
    torch.testing.assert_close(leading, net(points[:4]), rtol=0, atol=1e-12)
    torch.testing.assert_close(tuple(jet), by_autograd(net, points[4:]), rtol=0, atol=1e-11)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("fourier_scale", [None, 2.0])
@pytest.mark.parametrize("laplacian", [True, False])
@pytest.mark.parametrize("count, carried, width", [(901, 277, 48), (5, 5, 16), (1, 1, 6)])
def test_compiled_path_matches_the_plain_one(
    dim, fourier_scale, laplacian, count, carried, width, threads
):
    def outputs_and_gradients(dtype):
        net = random_net(dim, fourier_scale, width).to(dtype)
        leading, jet = net.carry(torch.randn(count, dim).to(dtype), carried, laplacian)
        sum((part * torch.randn(part.shape)).sum() for part in (leading, *jet)).backward()
        return [leading, *jet, *(layer.grad for layer in net.layers)]

    for compiled, plain in zip(
        *map(outputs_and_gradients, (torch.float32, torch.float64)), strict=True
    ):
        assert (compiled - plain).norm() <= 2e-5 * plain.norm()
    assert torch.get_num_threads() == threads


def test_compiled_sine_is_accurate_over_many_turns():
    z = np.linspace(-300, 300, 100_001, dtype=np.float32)
    sin, cos = np.empty_like(z), z.copy()
    kernels._sin_cos(cos, sin)
    assert np.abs(sin - np.sin(z.astype(float))).max() < 5e-7
    assert np.abs(cos - np.cos(z.astype(float))).max() < 5e-7


def test_fourier_features_are_cosines_and_sines_of_the_asked_scale():
    torch.manual_seed(0)
    features = SineNet(3, 2, width=512, depth=1, fourier_scale=40.0).features
    point = torch.tensor([0.01, -0.02, 0.03])
    angles = features[:256, :3] @ point
    mapped = (features[:, :3] @ point + features[:, 3]).sin()
    torch.testing.assert_close(mapped, torch.cat([angles.cos(), angles.sin()]))
    assert features[:, :3].std() == pytest.approx(40, rel=0.1)


def test_a_second_backward_pass_through_the_fast_path_is_refused():
    module, data = pifon.prepare(uniform_scan(), overrides=BRIEF)
    batch, weights = data.batch(0), list(module.b1_net.parameters())
    loss = module.losses(batch)["misfit"]
    torch.autograd.grad(loss, weights, retain_graph=True)
    with pytest.raises(RuntimeError, match="one backward pass"):
        torch.autograd.grad(loss, weights)
    with pytest.raises(RuntimeError, match="one backward pass"):
        torch.autograd.grad(module.losses(batch)["misfit"], weights, create_graph=True)
