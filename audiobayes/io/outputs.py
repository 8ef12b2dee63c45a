"""Write a job's files, whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile

from audiobayes.dsp.chunks import Stems
from audiobayes.errors import AudioBayesError
from audiobayes.io.recording import Recording

_BITS = {"PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_LOSSY = ("MPEG", "VORBIS", "OPUS", "LOSSY")
#: Past this, a WAV header's 32-bit lengths overflow.
_WAV_BYTES = 2**32 - 2**12


def check_destinations(
    folders: Iterable[Path], names: Sequence[str], inputs: Iterable[Path]
) -> None:
    """Refuse a folder that is a file, or whose outputs would replace an input or a folder."""

    def identity(path: Path) -> tuple[int, int]:
        return path.stat().st_dev, path.stat().st_ino

    protected = {identity(path) for path in inputs if path.exists()}
    for folder in folders:
        for own in {(folder / name).parent for name in names}:
            nearest = next(path for path in (own, *own.absolute().parents) if os.path.lexists(path))
            if not nearest.is_dir():
                raise AudioBayesError(f"{nearest} is not a folder. Choose another output with -o.")
        for target in (folder / name for name in names if (folder / name).exists()):
            if target.is_dir():
                raise AudioBayesError(f"{target} is a folder. Move it, or choose another -o.")
            if identity(target) in protected:
                raise AudioBayesError(
                    f"{target} is an input and would be overwritten. Choose another -o."
                )


def files_in(folder: Path) -> list[str]:
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A hidden folder whose files move into `folder` if the block ends well, and else vanish."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    stage = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
        yield stage
        # The summary goes last, so its presence vouches for the rest.
        (folder / "summary.json").unlink(missing_ok=True)
        for name in sorted(files_in(stage), key=lambda name: name.endswith(".json")):
            (folder / name).parent.mkdir(exist_ok=True)
            (stage / name).replace(folder / name)
        for killed in folder.glob(".partial-*"):
            shutil.rmtree(killed, ignore_errors=True)
    except (OSError, soundfile.SoundFileError) as error:
        raise AudioBayesError(
            f"Cannot write into {folder}: {getattr(error, 'strerror', None) or error}. "
            "Check its permissions and free space, or choose another output with -o."
        ) from None
    finally:
        if stage:
            shutil.rmtree(stage, ignore_errors=True)
        with suppress(OSError):  # a folder that holds anything stays
            for path in made:
                path.rmdir()


def _wav_subtype(subtype: str) -> str:
    """The input's depth. Lossy formats have none, and other codecs decode to 16 bits."""
    if subtype in (*_BITS, "FLOAT", "DOUBLE"):
        return subtype
    if subtype.startswith(_LOSSY):
        return "FLOAT"
    return {"PCM_S8": "PCM_U8", "ALAC_20": "PCM_24", "ALAC_24": "PCM_24", "ALAC_32": "PCM_32"}.get(
        subtype, "PCM_16"
    )


def _representable(audio: np.ndarray, subtype: str) -> np.ndarray:
    if subtype in _BITS:
        steps = 2.0 ** (_BITS[subtype] - 1)
        return np.round(audio * steps) / steps
    return audio.astype(np.float32).astype(np.float64) if subtype == "FLOAT" else audio


def _native(path: Path) -> bytes | Path:
    """A name need not be valid text."""
    return os.fsencode(path) if os.name == "posix" else path


class _StemFile:
    """A WAV file that turns itself into a float one if a sample passes full scale."""

    def __init__(self, path: Path, like: Recording, subtype: str) -> None:
        self.path, self.like = path, like
        self.file = self._create(subtype)

    def _create(self, subtype: str) -> soundfile.SoundFile:
        like, bits = self.like, _BITS.get(subtype, 64 if subtype == "DOUBLE" else 32)
        kind = "WAV" if like.samples * like.channels * bits // 8 < _WAV_BYTES else "RF64"
        self.subtype = subtype
        return soundfile.SoundFile(
            _native(self.path), "w", like.rate, like.channels, subtype, format=kind
        )

    def _become_float(self) -> None:
        wider = "DOUBLE" if self.file.subtype == "PCM_32" else "FLOAT"
        self.file.close()
        written = self.path.replace(self.path.with_suffix(".integer"))
        self.file = self._create(wider)
        with written.open("rb") as file:
            for block in soundfile.blocks(file, 1 << 16):
                self.file.write(block)
        written.unlink()

    def write(self, audio: np.ndarray) -> None:
        if self.file.subtype in _BITS and (audio.max() >= 1 or audio.min() < -1):
            self._become_float()
        integer = self.file.subtype in _BITS
        self.file.write((audio.T * 2.0**31).astype(np.int32) if integer else audio.T)

    def close(self) -> None:
        self.file.close()


def _flac_subtype(subtype: str) -> str:
    """What a stem is rounded to on its way to FLAC, which holds at most 24 bits."""
    return subtype if _BITS.get(subtype, 32) <= 24 else "PCM_24"


def _to_flac(path: Path) -> bool:
    """Replace a WAV file, unless FLAC cannot hold it."""
    with path.open("rb") as raw, soundfile.SoundFile(raw) as wav:
        if wav.subtype not in _BITS or wav.channels > 8 or wav.samplerate > 655_350:
            return False
        subtype, target = wav.subtype.replace("U8", "S8"), _native(path.with_suffix(".flac"))
        with soundfile.SoundFile(
            target, "w", wav.samplerate, wav.channels, subtype, format="FLAC"
        ) as flac:
            for block in wav.blocks(1 << 16, dtype="int32"):
                flac.write(block)
    path.unlink()
    return True


def _versions(piece: Stems) -> Iterable[Stems]:
    """The stems, and then those of each draw, whose names end in its number."""
    found: dict[str, Stems] = {}
    for name, stem in piece.items():
        found.setdefault(name.rpartition("_")[2] if "/" in name else "", {})[name] = stem
    return found.values()


def write_stems(
    folder: Path, like: Recording, pieces: Iterable[Stems], audio_format: str = "wav"
) -> list[str]:
    """Write a file for each stem, at the input's rate and depth, and return any warnings.

    The last stem takes up the others' rounding, so integer stems add up to the input exactly.
    """
    exact = _wav_subtype(like.subtype)
    subtype = _flac_subtype(exact) if audio_format == "flac" else exact
    files: dict[str, _StemFile] = {}
    with ExitStack() as stack:
        for stems in (version for piece in pieces for version in _versions(piece)):
            rest = _representable(np.sum(list(stems.values()), axis=0), subtype)
            for place, (name, stem) in enumerate(stems.items(), 1):
                if name not in files:
                    files[name] = _StemFile(
                        folder / f"{name}.wav", replace(like, channels=len(stem)), subtype
                    )
                    stack.callback(files[name].close)
                stored = rest if place == len(stems) else _representable(stem, subtype)
                files[name].write(stored)
                rest = rest - stored
    warnings = []
    if files and subtype != exact and not like.subtype.startswith(_LOSSY):
        warnings.append("FLAC holds at most 24 bits, so the outputs are rounded to that.")
    for name, stem_file in files.items():
        if stem_file.subtype != subtype:
            warnings.append(f"{name}.wav passes full scale, so it is written as floating point.")
        elif audio_format == "flac" and not _to_flac(stem_file.path):
            warnings.append(f"FLAC cannot hold the channels or the rate of {name}.wav.")
    return warnings
