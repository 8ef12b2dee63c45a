"""`audiobayes demo`: spoil a bundled recording with known noise, clean it, and score the result."""

from pathlib import Path

import numpy as np
import soundfile

from audiobayes import runtime, samples
from audiobayes.cli.files import file_names, write_run
from audiobayes.io import outputs
from audiobayes.io.recording import from_file
from audiobayes.jobs.denoise import JOB
from audiobayes.pipeline import Run


def spoiled_voice() -> tuple[np.ndarray, np.ndarray]:
    """The voice alone, and under the noises."""
    voice = samples.load("speech")
    noises = [
        (samples.load("vinyl"), 15),
        (np.random.default_rng(0).normal(size=len(voice)), 8),
        (samples.mains_hum(len(voice), samples.RATE, wander=0.02), 10),
    ]
    return voice, voice + np.sum([samples.at_snr(x, voice, snr) for x, snr in noises], axis=0)


def run(output: Path) -> None:
    voice, noisy = spoiled_voice()
    outputs.check_destinations([output], [*file_names(JOB), "noisy.wav"], [])
    runtime.use_disk_cache()
    print("Cleaning a voice under recorded crackle, and added hiss and mains hum.", flush=True)
    with outputs.staged(output) as stage:
        soundfile.write(stage / "noisy.wav", noisy, samples.RATE)
        lines = write_run(
            Run(JOB, JOB.configure(), from_file(stage / "noisy.wav")), stage, quiet=False
        )
    before, after = (
        samples.snr_db(voice, soundfile.read(output / name)[0])
        for name in ("noisy.wav", "clean.wav")
    )
    print(*lines, sep="\n")
    print(
        f"True SNR: {before:.1f} dB before, {after:.1f} after, a gain of {after - before:.1f} dB."
    )
    print(f"Listen to {output / 'noisy.wav'}, then to {output / 'clean.wav'}.")
