"""What an earlier run left in a folder, by its summary."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from audiobayes.io.staging import SUMMARY, checksum
from audiobayes.jobs import COMMANDS


@dataclass(frozen=True)
class Earlier:
    """Empty if the folder has no summary of ours that can be read."""

    folder: Path
    job: str = ""
    input: dict[str, Any] = field(default_factory=dict)
    #: The files of that run; and the checksums of all that our runs left there, by name.
    files: tuple[str, ...] = ()
    checksums: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, folder: Path) -> "Earlier":
        with suppress(OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
            if (folder / SUMMARY).is_file():
                found = json.loads((folder / SUMMARY).read_bytes())
                files, checksums = tuple(found["files"]), dict(found.get("checksums", {}))
                inside = (not Path(n).is_absolute() and ".." not in n for n in (*files, *checksums))
                if found["job"] in COMMANDS and "audiobayes" in found["versions"] and all(inside):
                    return cls(folder, found["job"], dict(found["input"]), files, checksums)
        return cls(folder)

    @property
    def names(self) -> set[str]:
        return {*self.files, *self.checksums}

    def unchanged(self) -> dict[str, str]:
        """The checksums of the files that are as we wrote them, the summary included.

        A summary of version 0.2 has no checksums, and vouches for the files that it lists.
        """
        now = {
            name: checksum(self.folder / name)
            for name in [*self.names, *[SUMMARY] * bool(self.job)]
        }
        return {
            name: own for name, own in now.items() if own and self.checksums.get(name, own) == own
        }
