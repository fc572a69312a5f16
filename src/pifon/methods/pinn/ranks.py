"""Training on several devices of one machine, through Lightning's DDP.

The process that the user started is rank 0, and handles the signals, the log and the files.
Lightning's own launchers would either run the whole command again in each rank, or train in
processes that no longer have these three.
"""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment

from pifon.methods.checkpoints import STOP_SIGNALS

# The signals are ignored before the imports, which take seconds.
_FOLLOW = (
    f"import signal; [signal.signal(n, signal.SIG_IGN) for n in {[*map(int, STOP_SIGNALS)]}]; "
    f"from {__name__} import follow; follow()"
)


class Rank(LightningEnvironment):
    """Tells Lightning that the processes exist, and which of them this is. It ignores SLURM."""

    def __init__(self, rank: int = 0, port: int = -1) -> None:
        super().__init__()
        self._rank, self._main_port = rank, port

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        return "127.0.0.1"

    def local_rank(self) -> int:
        return self._rank

    def node_rank(self) -> int:
        return 0


def ignore_signals() -> None:
    """Ignore the stop signals, in a rank other than 0.

    SLURM signals every rank, but rank 0 needs the other ranks until it has saved a checkpoint.
    """
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


@contextmanager
def other_ranks(leader: Rank, count: int, work: Callable[[Rank], Any]) -> Iterator[None]:
    """Run `work` in ranks 1 to `count` − 1 while the context lasts. All ranks share the cores."""
    if count == 1:
        yield
        return
    threads = torch.get_num_threads()
    environment = dict(os.environ)
    share, helpers = max(1, threads // count), []
    try:
        torch.set_num_threads(share)
        for _ in range(1, count):
            command = [sys.executable, "-c", _FOLLOW]
            variables = environment | {"OMP_NUM_THREADS": str(share)}
            helpers.append(
                subprocess.Popen(
                    command, stdin=subprocess.PIPE, env=variables, start_new_session=True
                )
            )
        for rank, helper in enumerate(helpers, 1):
            assert helper.stdin is not None
            with helper.stdin:
                pickle.dump((work, Rank(rank, leader.main_port)), helper.stdin)
        yield
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        torch.set_num_threads(threads)
        for name in {"MASTER_ADDR", "MASTER_PORT"} - environment.keys():
            os.environ.pop(name, None)  # or the sweep's next job would take the same port


def follow() -> None:
    """Run the work that rank 0 sends on stdin. This is the entry point of every other rank.

    If rank 0 dies, the lost connection ends this process too.
    """
    work, rank = pickle.load(sys.stdin.buffer)
    try:
        work(rank)
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        sys.exit(f"pifon: rank {rank.local_rank()} stopped: {cause}")
