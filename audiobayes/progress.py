"""The progress bar."""

import sys
from collections.abc import Iterable, Iterator

from tqdm import tqdm

from audiobayes.chunks import Stems
from audiobayes.recording import Recording


def with_progress(pieces: Iterable[Stems], recording: Recording, quiet: bool) -> Iterator[Stems]:
    """Pass the pieces on, with a bar if stderr is a terminal."""
    with tqdm(
        total=recording.samples,
        disable=True if quiet else None,
        leave=False,
        file=sys.stderr,
        bar_format="{percentage:3.0f}% |{bar}| {remaining} left",
    ) as bar:
        for stems in pieces:
            yield stems
            bar.update(next(iter(stems.values())).shape[1])
