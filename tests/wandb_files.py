"""Reading back what W&B's client recorded offline: protobuf records in LevelDB's log format."""

import json
import struct
from types import SimpleNamespace

from helpers import wait_for
from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32768, 7


def _records(content):
    position, pending = HEADER, b""  # the file's own header is as long as a chunk's
    while position + HEADER <= len(content):
        if (room := -position % BLOCK) and room < HEADER:
            position += room
            continue
        length, kind = struct.unpack_from("<HB", content, position + 4)
        position += HEADER + length
        pending += content[position - length : position]
        if kind in (1, 4) and position <= len(content):  # a whole record, or the last part of one
            yield Record.FromString(pending)
            pending = b""


def _values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def read_runs(folder):
    """The offline runs of one run's folder, oldest first. The last one must have ended."""
    runs, paths = [], sorted(folder.glob("wandb/offline-run-*/*.wandb"))
    if paths:  # W&B's own process may still be writing when `finish` returns
        wait_for(lambda: any(r.HasField("exit") for r in _records(paths[-1].read_bytes())), 60)
    for path in paths:
        records = list(_records(path.read_bytes()))
        run = next((record.run for record in records if record.HasField("run")), Record().run)
        runs.append(
            SimpleNamespace(
                id=path.stem.removeprefix("run-"),
                name=run.display_name,
                group=run.run_group,
                config=_values(run.config.update),
                rows=[_values(r.history.item) for r in records if r.HasField("history")],
                exit_codes=[r.exit.exit_code for r in records if r.HasField("exit")],
            )
        )
    return runs
