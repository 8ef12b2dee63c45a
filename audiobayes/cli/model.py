"""`audiobayes model JOB`."""

from typing import Any

from audiobayes import jobs
from audiobayes.model_files import source_of


def run(job_name: str, **given: Any) -> None:
    job = jobs.load(job_name)
    options = job.configure(**given)
    flags = "".join(f" --{k} {v}" for k, v in given.items() if v not in ("default", "auto"))
    model = job.presets[options.preset].model_for(options)
    print(source_of(model, f"audiobayes {job_name} IN{flags} --model THIS_FILE"), end="")
