"""Printing that survives a terminal with any encoding, and a closed pipe."""

import codecs
import os
import sys
from typing import Any

_PLAIN = {"σ": "sigma", "ε": "eps", "π": "pi", "∂": "d", "²": "^2", "×": "x", "…": "...", "ω": "w"}
_PLAIN |= {"−": "-", "–": "-", "±": "+-", "°": " deg"}
_HANDLER = "pifon-plain"


def _spell_out(error: Any) -> tuple[str, int]:
    """Replace characters that the encoding lacks with ASCII, such as σ with "sigma"."""
    letters = error.object[error.start : error.end]
    return "".join(_PLAIN.get(letter, ascii(letter)[1:-1]) for letter in letters), error.end


codecs.register_error(_HANDLER, _spell_out)


def spell_out_unprintable() -> None:
    """Make stdout and stderr spell out the characters that their encoding lacks.

    Only pifon's commands call this, since a program that imports pifon owns its streams.
    """
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=_HANDLER)


def say(line: str) -> None:
    """Print a line, spelling out unprintable characters and ignoring a closed pipe."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        print(line.encode(encoding, _HANDLER).decode(encoding), flush=True)
    except BrokenPipeError:  # as after `| head`. The work goes on without output
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
