"""Testing the line through the echoes against its own residual, and finding out why it fails."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from pifon.data.errors import InputError, listed
from pifon.data.remarks import Remark
from pifon.physics.fat import fat_signal
from pifon.preprocess.phase.echoes import Echo, Line, line_through, local_mean
from pifon.preprocess.tools.noise import robust_sd

# The line fails if its local residual exceeds a key (in rad) in more than that key's share of the
# body. Beside air, B0 changes within a voxel and bends the line a little in any head.
_LIMITS = {0.04: 0.15, 0.4: 0.015}
_SIGNIFICANT = 4.0  # times the noise of a local mean
_MOST_PERMUTED = 3  # echoes, of which every order is tried
_BRIGHTER = 0.01  # in ln |S|, by which the last echo of the whole body must not exceed the first
_FAT_FRACTIONS = np.r_[0.02:0.48:0.02, 0.54:1.01:0.04]  # half of each would cancel an echo
_FAT_SHARE = 0.08  # of the body. Beside air, a few percent of a brain decay in a similar way
_FAT_BEAT = 0.025  # in ln |S|: the least that counts as the beat of fat against water
_EXPLAINED = 0.8  # of the beat's square


def checked_line(echoes: list[Echo], where: np.ndarray) -> tuple[Line, list[Remark]]:
    """Fit a line through the echoes' phases, and leave out echoes that do not follow the line.

    Args:
        echoes: The echoes in the order of their times. Their weights are their squared magnitude
            images.
        where: The mask of the voxels that the echoes run over.

    Returns:
        The line, and warnings that say what was wrong with the echoes.
    """
    line = line_through(echoes, where)
    sizes = np.log([echo.weight for echo in echoes]) / 2
    failing = failing_share(line, where)
    # With three echoes, a bipolar readout's own phase can take up that of two swapped echoes.
    if failing or (len(echoes) == 3 and failing_share(line_through(echoes, where, False), where)):
        _refuse_another_order(echoes, sizes, where)
    if not failing:
        return line, _decay_warnings(sizes)

    for kept in _subsets(len(echoes)):
        trial = line_through([echoes[n] for n in kept], where, bipolar=len(kept) > 3)
        if not failing_share(trial, where):
            return trial, [_left_out(echoes, kept, failing)]
    text = (
        f"In {failing:.0%} of the body the echoes' phases do not follow a line, so the phase at "
        "time zero may be wrong. Check the echo times and the order of the files. Fat, motion or "
        "a corrupted echo can also cause this."
    )
    return line, [Remark("echoes", text)]


def failing_share(line: Line, where: np.ndarray) -> float:
    """Give the share of the body in which the line fails, or 0 if that share is small."""
    if len(line.residuals) < 3:
        return 0.0
    local = np.array([local_mean(each, where) for each in line.residuals])
    # Noise is independent between neighbours, so random signs leave only noise in a local mean.
    signs = np.random.default_rng(0).choice([-1, 1], line.residuals.shape[1])
    noise = max(
        robust_sd(local_mean(signs * (r - m), where))
        for r, m in zip(line.residuals, local, strict=True)
    )
    sizes = np.abs(local).max(0)
    shares = {limit: float(np.mean(sizes > max(limit, _SIGNIFICANT * noise))) for limit in _LIMITS}
    return max(share * (share > _LIMITS[limit]) for limit, share in shares.items())


def _subsets(count: int) -> Iterator[list[int]]:
    """List the sets of echoes to try: all but one echo, then only the early echoes.

    Each set has at least three echoes, since fewer cannot test a line.
    """
    for left_out in reversed(range(count)) if count > 3 else ():
        yield [n for n in range(count) if n != left_out]
    for kept in range(count - 2, 2, -1):
        yield list(range(kept))


def _left_out(echoes: list[Echo], kept: list[int], share: float) -> Remark:
    """Write the warning about the echoes that are not among those `kept`."""
    bad = [f"{n + 1} ({1e3 * e.time:.4g} ms)" for n, e in enumerate(echoes) if n not in kept]
    text = (
        f"Echo {listed(bad)} is left out. It strays from the line through the other echoes in "
        f"{share:.0%} of the body, as happens with poorly combined coils or a wrong echo time."
    )
    return Remark("echoes", text)


def _refuse_another_order(echoes: list[Echo], sizes: np.ndarray, where: np.ndarray) -> None:
    """Raise an error if the echoes follow a line in another order than the given order."""
    count = len(echoes)
    by_brightness = tuple(np.argsort(-np.median(sizes, 1), kind="stable").tolist())
    others = permutations(range(count)) if count <= _MOST_PERMUTED else _swaps(count)
    given = tuple(range(count))
    for order in dict.fromkeys([by_brightness, *others]):
        if order in (given, given[::-1]):  # the reverse follows a line no better
            continue
        timed = [echoes[n]._replace(time=echo.time) for n, echo in zip(order, echoes, strict=True)]
        if not failing_share(line_through(timed, where, bipolar=count > 4), where):
            raise InputError(
                "The echoes are in the wrong order for their times. They follow a line in the "
                f"order {listed((n + 1 for n in order), count)}. Check their echo times."
            )


def _swaps(count: int) -> Iterator[tuple[int, ...]]:
    """List likely wrong orders: two neighbours swapped, or file names sorted as text."""
    for first in range(count - 1):
        yield *range(first), first + 1, first, *range(first + 2, count)
    yield tuple(sorted(range(count), key=lambda n: str(n + 1)))  # as a shell sorts echo10 and echo2
    yield tuple(np.argsort(sorted(range(count), key=lambda n: str(n + 1))).tolist())


def _decay_warnings(sizes: np.ndarray) -> list[Remark]:
    """Warn if the last echo is brighter than the first. `sizes` is ln |S|, (echoes, voxels).

    Echoes in the reverse order follow a line just as well, so only their decay shows the mistake.
    """
    rises = sizes[-1] - sizes[0]
    if (rise := np.median(rises)) < max(_BRIGHTER, _SIGNIFICANT * rises.std() / len(rises) ** 0.5):
        return []
    text = (
        f"The last echo's image is {np.expm1(rise):.0%} brighter than the first one's, although a "
        "signal decays. If the echoes are in the reverse order, the map is wrong: check the echo "
        "times against the files. Fat, or a different scale in each file, can also cause this."
    )
    return [Remark("echoes", text)]


def shows_fat(echoes: list[Echo], where: np.ndarray, frequency: float) -> bool:
    """Tell whether the echoes show fat, and refuse echoes that only seem to by a wrong order."""
    sizes = np.log([echo.weight for echo in echoes]) / 2
    times = np.array([echo.time for echo in echoes])
    if not _beats_like_fat(sizes, times, where, frequency):
        return False
    if not _beats_like_fat(sizes[np.argsort(-np.median(sizes, 1))], times, where, frequency):
        _refuse_another_order(echoes, sizes, where)
    return True


def _beats_like_fat(
    sizes: np.ndarray, times: np.ndarray, where: np.ndarray, frequency: float
) -> bool:
    """Tell whether `sizes`, which are ln |S|, stray from a decay as fat would make them."""
    if len(times) < 3:
        return False
    decay = np.column_stack([np.ones(len(times)), times / times[-1]])
    beyond_decay = np.eye(len(times)) - decay @ np.linalg.pinv(decay)
    own = beyond_decay @ sizes
    beats = np.array([local_mean(each, where, 3) for each in own])
    mixed = 1 + np.outer(_FAT_FRACTIONS, fat_signal(times, frequency) - 1)
    patterns = np.log(np.abs(mixed)) @ beyond_decay
    squares = np.sum(beats**2, 0)
    unexplained = squares + np.min(np.sum(patterns**2, 1)[:, None] - 2 * patterns @ beats, 0)
    noise = robust_sd(own - beats) / np.sqrt(3 ** np.count_nonzero(np.array(where.shape) > 1))
    is_clear = squares / len(times) > max(_FAT_BEAT, _SIGNIFICANT * noise) ** 2
    return bool(np.mean(is_clear & (unexplained < (1 - _EXPLAINED) * squares)) > _FAT_SHARE)
