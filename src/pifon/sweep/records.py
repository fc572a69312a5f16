"""sweep.json, which lists a sweep's jobs, and job.json, which says how one of them went."""

import hashlib
import re
from pathlib import Path
from typing import Any

from pifon.io.atomic import write_json
from pifon.io.records import read_json_record

FORMAT_VERSION = 1
PLAN, JOB = "sweep.json", "job.json"
Varied = dict[str, str]  # the swept keys, with one job's values as they were typed


def job_name(varied: Varied) -> str:
    """Name a job by its swept keys and their values, as in "seed=1,noise.snr=50"."""
    return ",".join(f"{key}={value}" for key, value in varied.items()) or "job"


def folder_name(varied: Varied) -> str:
    """Turn a job's name into a folder's name that any file system accepts.

    If the name has to be changed for that, a hash is appended to keep it distinct.
    """
    name = job_name(varied)
    safe = re.sub(r"[^A-Za-z0-9.,=+_-]", "_", name)[-120:]
    return (
        name if safe == name else f"{safe}-{hashlib.sha256(ascii(name).encode()).hexdigest()[:8]}"
    )


def write_plan(folder: Path, jobs: list[Varied]) -> None:
    """Write sweep.json, which lists the swept values of each planned job."""
    write_json(folder / PLAN, {"format_version": FORMAT_VERSION, "jobs": jobs})


def write_job(folder: Path, varied: Varied, error: str | None = None) -> None:
    """Write job.json, with the job's swept values and the error if it failed."""
    write_json(folder / JOB, {"format_version": FORMAT_VERSION, "varied": varied, "error": error})


def read(path: Path) -> dict[str, Any]:
    """Read a sweep.json or a job.json. A missing file gives an empty dictionary."""
    return read_json_record(path, FORMAT_VERSION)
