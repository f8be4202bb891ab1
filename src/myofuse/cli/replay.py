"""`myofuse replay`"""

import json
import sys
import time
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

from myofuse.cli.decoding import decoding_parser, described, input_recordings, postprocessing

if TYPE_CHECKING:
    from rich.table import Table

    from myofuse import Decoder, LiveDecoder
    from myofuse.core.recording import Recording

Row = dict[str, Any]
_REFRESH_S = 0.08


def main(arguments: Sequence[str]) -> None:
    parser = decoding_parser("replay", "Play a recording through a live decoder at its real pace.")
    parser.add_argument("--json", action="store_true", help="JSON lines; the default when the output is no terminal")
    parser.add_argument("--speed", type=float, default=1.0, help="times the real pace; 0 is as fast as possible")
    options = parser.parse_args(arguments)
    if options.speed < 0:
        parser.error("--speed must be 0 or more")

    import torch

    from myofuse.inference.decoder import Decoder

    torch.set_num_threads(1)  # one window is too little work to share
    decoder = Decoder.load(options.checkpoint)
    live = decoder.stream(**postprocessing(options), follow=options.follow)
    rows = _play_all(live, input_recordings(options, decoder), options.speed, options.follow)
    if options.json or not sys.stdout.isatty():
        for row in rows:
            print(json.dumps(row), flush=True)
    else:
        _watch(decoder, rows)


def _play_all(
    live: "LiveDecoder[Decoder]", recordings: Iterator["Recording"], speed: float, follow: bool
) -> Iterator[Row]:
    for _, session in groupby(recordings, lambda each: (each.subject, each.session)):
        live.reset()
        for recording in session:
            for row in _play(live, recording, speed):
                yield row | {"belief": vars(live.belief)} if follow else row


def _play(live: "LiveDecoder[Decoder]", recording: "Recording", speed: float) -> Iterator[Row]:
    """Each step's samples are pushed when a device would have delivered them."""
    from myofuse.core.recording import Recording
    from myofuse.inference.framing import conform_streams
    from myofuse.live.sources.replay import blocks_of

    streams = conform_streams(live.decoder.frontends, recording)
    live.restart()
    began_s = time.perf_counter()
    for after_s, chunks in blocks_of(Recording(streams), live.decoder.step_s, until=min):
        if speed:
            time.sleep(max(0.0, began_s + after_s / speed - time.perf_counter()))
        arrived_s = time.perf_counter()
        table = live.push(**chunks)
        latency_ms = round(1000 * (time.perf_counter() - arrived_s), 3)
        for row in table.to_dict("records"):
            values = {key: None if value != value else value for key, value in row.items()}
            yield {"recording": recording.name, **values, "time": round(row["time"], 6), "latency_ms": latency_ms}


def _watch(decoder: "Decoder", rows: Iterator[Row]) -> None:
    from rich.live import Live

    latencies: deque[float] = deque(maxlen=1000)
    drawn_s = 0.0
    with Live(auto_refresh=False) as screen:
        for row in rows:
            latencies.append(row["latency_ms"])
            if time.perf_counter() - drawn_s > _REFRESH_S:
                screen.update(view(decoder, row, sorted(latencies)), refresh=True)
                drawn_s = time.perf_counter()


def view(decoder: "Decoder", row: Row, latencies_ms: Sequence[float]) -> "Table":
    """A bar for each class or target; `latencies_ms` is sorted."""
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    median, worst = (latencies_ms[int(share * len(latencies_ms))] for share in (0.5, 0.99))
    state = (row.get("predicted") or "") if row["valid"] else "INVALID"
    belief = f"{described(row['belief'])}\n" if "belief" in row else ""
    table = Table(
        title=Text(f"{row['recording']}  {row['time']:.2f} s  {state}"),
        caption=Text(f"{belief}latency {median:.2f} ms median, {worst:.2f} ms 99th percentile"),
        show_header=False,
    )
    limits = zip(decoder.outputs, decoder.target_minimum.tolist(), decoder.target_range.tolist(), strict=True)
    for name, minimum, extent in limits:
        value = row[decoder.task_type.column.format(name)]
        bar = ProgressBar(total=extent, completed=0 if value is None else value - minimum, width=40)
        label = Text(name, "bold" if name == row.get("predicted") else "")
        table.add_row(label, bar, "" if value is None else f"{value:8.2f}")
    return table
