"""Speed: `python experiments/bench.py [STUDY ...]`, on a quiet machine.

The networks are timed beside the paper's recipe, on the four-compartment phantom at SNR 50.
bench_solved.py has the studies of the solved variant.
"""

import shutil
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import count
from multiprocessing import get_context
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from bench_solved import RELEASE, fine, reading, solved, stencil
from channels import third_party_case
from harness import (
    OUTPUTS,
    ROOT,
    Row,
    best_of,
    pnae_of,
    publish,
    reconstruct,
    release_source,
    timed,
    train,
)
from threadpoolctl import threadpool_limits
from torch import Tensor

from pifon.io.atomic import write_atomically
from pifon.methods.base import Task
from pifon.methods.pinn.method import Networks
from pifon.methods.pinn.module import PifonModule
from pifon.methods.pinn.networks import sine_net
from pifon.methods.pinn.networks.any_net import by_autograd
from pifon.methods.pinn.networks.layers import plain_net
from pifon.methods.pinn.networks.sine_net import SineNet
from pifon.methods.pinn.sampling import Batch
from pifon.methods.registry import build_method
from pifon.physics.jet import Jet
from pifon.run.cases import make_case
from pifon.run.config import compose
from pifon.run.pipeline import task_for

CASE = ["phantom=four_compartment", "noise.snr=50", "variant=simplified", "seed=11"]
INGREDIENTS = {
    "default": "",
    "800 steps": "schedule.steps=800",
    "no sharpening": "network.sharpen=false",
    "no relief at the edges": "schedule.relieve_edges=false",
    "Adam for SOAP": "schedule.optimizer=adam schedule.learning_rate=3e-3",
    "no total variation": "schedule.variation_weight=0",
    "squared residual": "schedule.residual_corner=null",
    "SI units": "network.units=si network.b1.fourier_scale=40",
}


def setup(*overrides: str) -> tuple[Networks, Task]:
    config = compose([*CASE, *overrides])
    return build_method(config.model_dump())[0], task_for(
        make_case(config).measurement, config.seed
    )


def seconds_of(function: Callable[[], Any], repeats: int) -> float:
    """The mean of so many calls, after one that warms up."""
    function()
    started = time.perf_counter()
    for _ in range(repeats):
        function()
    return (time.perf_counter() - started) / repeats


def paper_loss(module: PifonModule, batch: Batch) -> Tensor:
    """Every voxel is a collocation point, so one pass serves both terms."""
    points = batch.points[: len(batch.values)]
    field = by_autograd(module.b1_net, points, len(points), laplacian=True)[1]
    properties = module.ep_net(points) + module.outputs.start
    residual = module.equation(field, module.outputs.offset, Jet(properties, *[properties[:0]] * 2))
    misfit = field.value - batch.values
    return misfit.square().mean() + module.loss_weights["residual"] * residual.square().mean()


def own_loss(module: PifonModule, batch: Batch) -> Tensor:
    return module.total(module.losses(batch), module.schedule.steps)


def stepper(
    case: tuple[Networks, Task], loss: Callable[[PifonModule, Batch], Tensor]
) -> Callable[[], None]:
    """Takes one step after another, outside Lightning."""
    module, voxels = Networks.prepare(*case)
    optimiser = module.configure_optimizers()["optimizer"]
    numbers = count()

    def step() -> None:
        optimiser.zero_grad()
        loss(module, voxels.batch(next(numbers))).backward()
        optimiser.step()

    return step


def step_cost(
    name: str,
    case: tuple[Networks, Task],
    loss: Callable[[PifonModule, Batch], Tensor],
    repeats: int,
) -> Row:
    """A step, and what all the schedule's steps would take."""
    with threadpool_limits(1, "blas"):
        seconds = seconds_of(stepper(case, loss), repeats)
        total = case[0].schedule.steps
    return {"step": name, "ms": 1e3 * seconds, "steps": total, "projected s": total * seconds}


def steps() -> list[Row]:
    paper = setup("network=paper", "schedule=paper")
    whole = setup("schedule.measured_batch=null", "schedule.collocation_batch=null")
    rows = [
        step_cost("the paper's, in pifon", paper, own_loss, 6),
        step_cost("default", setup(), own_loss, 400),
        step_cost("full batches", whole, own_loss, 10),
    ]
    with patch.object(sine_net, "fastest_net", lambda: plain_net):
        rows.append(step_cost("plain layers", setup(), own_loss, 100))
    with patch.object(SineNet, "carry", by_autograd):
        rows.append(step_cost("nested autograd", setup(), own_loss, 50))
    return rows


def operations(net: SineNet, rows: int) -> int:
    """In the products of a step: forward, back to the input, and back to the weights."""
    return sum(3 * 2 * rows * layer[:, :-1].numel() for layer in net.layers)


def rate() -> list[Row]:
    """A whole training under Lightning, in turns with the product, so that both meet one load."""
    method, task = setup()
    module, voxels = method.prepare(task)
    measured = len(voxels.batch(0).values)
    (points, dim) = voxels.batch(0).points.shape
    rows = measured + (points - measured) * (dim + 2)
    width = module.network.b1["width"]
    work = operations(module.b1_net, rows)
    work += operations(module.ep_net, (points - measured) * (dim + 1))
    left = torch.randn(rows, width)
    right = torch.randn(width, width)
    out = torch.empty(rows, width)
    turns = []

    def take_turn(row: dict[str, float]) -> None:
        if row["step"] % 100 == 0:
            paused = time.perf_counter()
            product = seconds_of(lambda: torch.mm(left, right, out=out), 200)
            turns.append((paused, product, time.perf_counter()))

    method.reconstruct(replace(task, log=take_turn))
    paused, product, resumed = np.transpose(turns)
    step = float(np.mean(paused[1:] - resumed[:-1])) / 100
    ours = work / step / 1e9
    theirs = 2 * rows * width**2 / float(product.mean()) / 1e9
    row = {"MFLOP": work / 1e6, "ms": 1e3 * step, "GFLOP/s": ours, "product GFLOP/s": theirs}
    return [row | {"share (%)": 100 * ours / theirs}]


def networks() -> list[Row]:
    """Whole processes: the median of three, beside the best of five of the paper's steps."""
    folder = OUTPUTS / "bench"
    train(folder / "warm-up", *CASE, "schedule.steps=2")  # simulates and compiles
    ours = sorted((train(folder / "default", *CASE) for _ in range(3)), key=lambda r: r["seconds"])[
        1
    ]

    scan = third_party_case().measurement
    np.savez(folder / "array.npz", b1=scan.signal)
    geometry = ["--voxel-size", 1e3 * scan.grid.spacing[0], "--frequency", scan.frequency]
    channels = ["--b1", folder / "array.npz", "--phase-kind", "relative", *geometry]
    array = reconstruct(folder / "array", *channels)
    paper = setup("network=paper", "schedule=paper")
    with threadpool_limits(1, "blas"):
        projected = best_of(5, stepper(paper, paper_loss)) * paper[0].schedule.steps
    return [
        {
            "run": "the paper's recipe, projected",
            "seconds": projected,
            "ratio": projected / ours["seconds"],
        },
        {"run": "default"} | ours,
        {"run": "eight channels", "ratio": array["seconds"] / ours["seconds"]} | array,
    ]


def beside_release() -> list[Row]:
    """The demo in turns with that of release 0.3.0: the median of five whole processes."""
    sources = {RELEASE: str(release_source(RELEASE)), "now": str(ROOT / "src")}
    rows = []
    for _ in range(6):
        for code, source in sources.items():
            shutil.rmtree(folder := OUTPUTS / "bench" / f"demo-{code}", ignore_errors=True)
            words = ["phantom=mie", "variant=generalized", f"output_dir='{folder}'"]
            cost = timed(["-m", "pifon.train", *words], PYTHONPATH=source)
            rows.append({"code": code} | pnae_of(folder) | cost)
    by_code = rows[2::2], rows[3::2]  # the first of each compiles
    return [each[0] | {"seconds": median(row["seconds"] for row in each)} for each in by_code]


def answers() -> list[Row]:
    """The median of five."""
    bad = OUTPUTS / "bench" / "bad.nii"
    write_atomically(bad, b"no image")
    commands = {
        "--help": (["--help"], 0),
        "a bad file": (["reconstruct", "--phase", bad, "--out", bad.with_suffix("")], 2),
    }
    return [
        {
            "answer to": name,
            "seconds": median(timed(["-m", "pifon", *words], status)["seconds"] for _ in range(5)),
        }
        for name, (words, status) in commands.items()
    ]


def ingredients() -> list[Row]:
    """Each taken out in turn."""
    return [
        {"run": name} | train(OUTPUTS / "bench" / name, *CASE, *overrides.split())
        for name, overrides in INGREDIENTS.items()
    ]


if __name__ == "__main__":
    usual = [networks, beside_release, answers, stencil, solved, reading, fine]
    studies = {study.__name__: study for study in [*usual, steps, rate, ingredients]}
    for study in [studies[name] for name in sys.argv[1:]] or usual:
        # Each in a fresh process, since a child's peak memory starts at its parent's.
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            publish(f"bench-{study.__name__}", process.submit(study).result())
