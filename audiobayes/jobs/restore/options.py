"""The options of `restore`."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from audiobayes.errors import AudioBayesError, require_choice
from audiobayes.io.recording import Recording
from audiobayes.jobs.options import Options, parsed_span, require_span_within
from audiobayes.jobs.restore.tuning import LONGEST_SPAN

KINDS = "clicks", "clipping", "dropouts"


@dataclass(kw_only=True)
class RestoreOptions(Options):
    repair: Any = None
    span: Any = None

    def __post_init__(self) -> None:
        kinds = self.repair.split(",") if isinstance(self.repair, str) else self.repair
        if not isinstance(kinds, list | tuple | set | None):
            raise AudioBayesError(f"repair cannot be {kinds!r}. Name some of {', '.join(KINDS)}.")
        kinds = KINDS if kinds is None else [str(kind).strip() for kind in kinds]
        for kind in kinds:
            require_choice("repair", kind, (*KINDS, "none"))
        self.repair = tuple(kind for kind in KINDS if kind in kinds)
        spans = [] if self.span is None else self.span
        if not isinstance(spans, list | tuple) or any(isinstance(each, Real) for each in spans):
            spans = [spans]
        self.span = []
        for start, end in sorted(parsed_span("span", each) for each in spans):
            if self.span and start <= self.span[-1][1]:  # they make one gap
                start, end = self.span[-1][0], max(end, self.span.pop()[1])
            self.span.append((start, end))
            if round(end - start, 6) > LONGEST_SPAN:
                raise AudioBayesError(
                    f"The span {start:g}:{end:g} is too long to fill. Mark up to {LONGEST_SPAN} s."
                )
        if not (self.repair or self.span):
            raise AudioBayesError("There is nothing to repair. Name a kind, or mark a --span.")

    def check_against(self, recording: Recording) -> None:
        for span in self.span:
            require_span_within("span", span, recording)

    def own(self) -> dict[str, Any]:
        return {"repair": list(self.repair), "span": [list(each) for each in self.span]}
