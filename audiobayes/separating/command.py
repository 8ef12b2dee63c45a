"""`audiobayes separate`."""

from functools import partial
from typing import Any

from audiobayes.files import FileJob
from audiobayes.separating.locating import MOST_SOURCES
from audiobayes.separating.options import resolve_options
from audiobayes.separating.separator import Separator, describe


def prepare(**given: Any) -> FileJob:
    options = resolve_options(**given)
    writes = *(f"source{number + 1}.wav" for number in range(MOST_SOURCES)), "directions.csv"
    start = partial(Separator, options=options)
    return FileJob("separate", writes, start, describe, options.run, options.stock_model)
