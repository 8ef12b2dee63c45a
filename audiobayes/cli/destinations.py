"""Which files a command reads, and the folder that each result goes into."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from audiobayes.errors import AudioBayesError

_SUFFIXES = {
    *".wav .wave .rf64 .w64 .flac .aif .aiff .aifc .caf .ogg .oga .opus .mp3".split(),  # noqa: SIM905
    *".m4a .m4b .aac .wma .mka .mp4 .m4v .mov .mkv .webm .avi".split(),  # noqa: SIM905
}


def _audio_under(folder: Path, output: Path) -> list[Path]:
    """Hidden files, and an earlier run's outputs inside the folder, are left out."""
    home, output = folder.resolve(), output.resolve()

    def is_output(path: Path) -> bool:
        if output == home:
            own = path.parent.parent if path.parent.name == "draws" else path.parent
            return path.parent != folder and (own / "summary.json").exists()
        return home in output.parents and output in path.resolve().parents

    found = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in _SUFFIXES
        and path.is_file()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and not is_output(path)
    ]
    if not found:
        raise AudioBayesError(f"{folder} holds no audio files. Give WAV, FLAC, AIFF, Ogg or MP3.")
    return found


def _distinct(choices: dict[Path, list[Path]]) -> dict[Path, Path]:
    """Each file's first choice of name that no other file shares, whatever their case."""
    depth = dict.fromkeys(choices, 0)
    while True:
        names = {file: choices[file][depth[file]] for file in choices}
        uses = Counter(str(name).casefold() for name in names.values())
        clashing = [f for f, name in names.items() if uses[str(name).casefold()] > 1]
        if not (movable := [f for f in clashing if depth[f] + 1 < len(choices[f])]):
            return names
        depth |= {file: depth[file] + 1 for file in movable}


def _choices(file: Path, name: Path) -> list[Path]:
    """Its relative name without the suffix, then with it, then under more and more parents."""
    parts = file.resolve().parts[1:]
    longer = (Path(*parts[-count:]) for count in range(len(name.parts) + 1, len(parts) + 1))
    return [name.with_suffix(""), name, *longer]


def plan_folders(inputs: Sequence[Path], output: Path, as_channels: bool) -> dict[Path, list[Path]]:
    """For each output folder, the files that make up its recording."""
    if as_channels:
        groups = [_audio_under(path, output) if path.is_dir() else [path] for path in inputs]
        return {output: [file for group in groups for file in group]}
    if len(inputs) == 1 and not inputs[0].is_dir():
        return {output: [inputs[0]]}
    names: dict[Path, tuple[Path, Path]] = {}
    for path in inputs:
        if not path.exists():
            raise AudioBayesError(f"{path} does not exist. Give the path of an audio file.")
        for file in _audio_under(path, output) if path.is_dir() else [path]:
            name = file.relative_to(path) if path.is_dir() else Path(path.name)
            names.setdefault(file.parent.resolve() / file.name, (file, name))
    chosen = _distinct({file: _choices(file, name) for file, name in names.values()})
    return {output / name: [file] for file, name in chosen.items()}
