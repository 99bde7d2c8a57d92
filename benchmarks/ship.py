"""Copies a finished run for shipping: no label cache, no host name, and at most 200 points a curve."""

import argparse
import math
import shutil
from collections import defaultdict
from pathlib import Path

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.summary.writer.record_writer import RecordWriter

POINTS, PICTURES = 200, 6


def ship(run: Path, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    for name in ("last.ckpt", "config.yaml", "summary.json"):
        shutil.copyfile(run / name, out / name)
    series = defaultdict(dict)
    for path in sorted(run.glob("events.*")):
        for event in LegacyEventFileLoader(str(path)).Load():
            if event.summary.value and event.step:
                series[event.summary.value[0].tag][event.step] = event
    kept = []
    for events in series.values():
        ordered = [events[step] for step in sorted(events)]
        most = PICTURES if ordered[0].summary.value[0].HasField("image") else POINTS
        kept += ordered[:: -math.ceil(len(ordered) / most)]
    with (out / "events.out.tfevents.0").open("wb") as file:
        writer = RecordWriter(file)
        for event in sorted(kept, key=lambda event: event.step):
            writer.write(event.SerializeToString())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("out", type=Path)
    ship(**vars(parser.parse_args()))
