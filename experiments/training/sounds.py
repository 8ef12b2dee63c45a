"""Synthetic noises, rooms and telephone lines at 16 kHz. Each takes a NumPy generator first."""

import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
from numpy.random import Generator
from scipy import fft, signal

RATE = 16000
#: The samples of a room's response that count as the voice's own.
EARLY = RATE // 20
_OCTAVES = 62.5 * 2.0 ** np.arange(8)
#: One file in so many is set aside.
_ASIDE = 20
Clips = Sequence[np.ndarray]


def read_folder(folder: Path, aside: bool | None = None) -> list[np.ndarray]:
    """The first channel of each sound, at 16 kHz and unit power: all, those `aside` or the rest."""
    clips = []
    for path in sorted(folder.rglob("*")):
        chosen = aside in (None, zlib.crc32(path.name.encode()) % _ASIDE == 0)
        if chosen and path.suffix.lower() in (".wav", ".flac", ".ogg", ".opus", ".mp3"):
            audio, rate = soundfile.read(path, dtype="float32", always_2d=True)
            audio = signal.resample_poly(audio[:, 0] - audio[:, 0].mean(), RATE, rate)
            clips += [unit(audio)] * bool(len(audio) > RATE // 4 and audio.any())
    if not clips:
        raise SystemExit(f"{folder} holds no WAV, FLAC, Ogg or MP3 file with sound in it.")
    return clips


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def wander(rng: Generator, length: int, knots: int) -> np.ndarray:
    """A line through so many standard normal values."""
    places = np.linspace(0, length - 1, max(knots, 2))
    return np.interp(np.arange(length), places, rng.normal(size=len(places))).astype(np.float32)


def filtered(
    audio: np.ndarray, order: int, hertz: float | list[float], kind: str, rate: int = RATE
) -> np.ndarray:
    sections = signal.butter(order, hertz, kind, fs=rate, output="sos")
    return signal.sosfilt(sections, audio).astype(np.float32)


def unit(audio: np.ndarray) -> np.ndarray:
    return (audio / (np.sqrt(np.mean(audio**2)) + 1e-9)).astype(np.float32)


def excerpt(rng: Generator, clips: Clips, length: int) -> np.ndarray:
    """From any place in one of the clips, which is looped if it is short."""
    clip = clips[int(rng.integers(len(clips)))]
    if len(clip) <= length:
        return np.resize(np.roll(clip, rng.integers(len(clip))), length)
    start = rng.integers(len(clip) - length)
    return clip[start : start + length]


def in_a_room(
    rng: Generator, audio: np.ndarray, direct_db: float, longest: float, rate: int = RATE
) -> np.ndarray:
    """With an RT60 of up to `longest` seconds, and the direct sound so far above the rest."""
    rt60 = log_uniform(rng, 0.15, longest)
    time = np.arange(int(0.8 * rt60 * rate)) / rate
    grain = rng.normal(size=len(time)) * (rng.random(len(time)) < 0.01 + (time / 0.04) ** 2)
    dull = filtered(grain, 1, log_uniform(rng, 800, 4000), "low", rate)
    tail = (dull + (grain - dull) * np.exp(-4 * time / rt60)) * np.exp(-6.9 * time / rt60)
    tail[: rng.integers(16, 120)] = 0
    response = (tail / np.linalg.norm(tail)).astype(np.float32)
    response[0] = 10 ** (direct_db / 20)
    return unit(signal.oaconvolve(audio, response)[: len(audio)])


def response(rng: Generator) -> np.ndarray:
    """A room's, from its direct sound on. Echoes thicken, and each octave has its own decay."""
    t60 = log_uniform(rng, 0.25, 1.8)
    time = np.arange(int(min(t60, 1.2) * RATE)) / RATE
    density = np.minimum(log_uniform(rng, 0.005, 0.3) + (time / rng.uniform(0.01, 0.08)) ** 2, 1)
    echoes = rng.normal(size=len(time)) * (rng.random(len(time)) < density) / np.sqrt(density)
    echoes[: rng.integers(8, 160)] = 0

    size = fft.next_fast_len(len(time))
    height = np.log2(np.maximum(fft.rfftfreq(size, 1 / RATE), 1))
    slices = np.array([np.interp(height, np.log2(_OCTAVES), row) for row in np.eye(len(_OCTAVES))])
    octaves = fft.irfft(slices * fft.rfft(echoes, size), size)[:, : len(time)]
    damping = rng.uniform(0, 0.9) * (_OCTAVES / 8000) + rng.normal(0, 0.12, len(_OCTAVES))
    colour = 10 ** (rng.normal(0, 2, (len(_OCTAVES), 1)) / 20)
    tail = (colour * octaves * np.exp(-6.9 / t60 * np.exp(damping)[:, None] * time)).sum(0)

    tail /= np.linalg.norm(tail)
    tail[0] = 10 ** (rng.uniform(-14, 8) / 20)
    if rng.random() < 0.4:  # as after the taps, which cancel some of the tail
        tail[EARLY:] *= 10 ** (rng.uniform(-10, 0) / 20)
    return tail.astype(np.float32)


def line(rng: Generator) -> np.ndarray:
    """The second-order sections of a telephone, of a low sample rate or of a coarse codec."""
    top = rng.choice([3400, 3500, 3800, 3900, 5300, 5900, 7000, 7400])
    sections = signal.ellip(10, 0.3, 95, top, fs=RATE, output="sos")
    if top < 4000 and rng.random() < 0.7:
        bottom = signal.butter(
            rng.integers(2, 7), rng.uniform(150, 380), "high", fs=RATE, output="sos"
        )
        sections = np.vstack([sections, bottom])
    return sections


def hiss(rng: Generator, length: int) -> np.ndarray:
    return rng.standard_normal(length, np.float32)


def rumble(rng: Generator, length: int) -> np.ndarray:
    return filtered(hiss(rng, length), int(rng.integers(1, 5)), log_uniform(rng, 8, 160), "low")


def babble(rng: Generator, length: int, voices: Clips) -> np.ndarray:
    talkers = int(log_uniform(rng, 3, 24))
    crowd = sum(excerpt(rng, voices, length) * log_uniform(rng, 0.35, 1) for _ in range(talkers))
    return in_a_room(rng, np.asarray(crowd), rng.uniform(-15, talkers / 2 - 6), 1.4)


def motor(rng: Generator, length: int) -> np.ndarray:
    """A fan, an engine or mains hum: harmonics of a pitch that may drift."""
    drift = rng.choice([0, 0, 0.004, 0.03, 0.12]) * wander(rng, length, length // RATE // 2)
    hertz = rng.choice([50, 60, log_uniform(rng, 18, 600)], p=[0.1, 0.1, 0.8]) * np.exp(drift)
    orders = np.arange(1, min(int(log_uniform(rng, 2, 80)), int(7500 / hertz.max())) + 1)
    lines = rng.random(len(orders)) ** 2 / orders ** rng.uniform(0, 1.2)
    cycle = np.fft.irfft(np.r_[0, lines * np.exp(6.3j * rng.random(len(orders)))], 4096)
    return cycle[(np.cumsum(hertz / RATE, dtype=float) % 1 * 4096).astype(int)]


def traffic(rng: Generator, length: int) -> np.ndarray:
    """Vehicles that pass, louder and brighter when they are near."""
    time, road = np.arange(length) / RATE, 0.1 * unit(rumble(rng, length))
    for passing in rng.uniform(0, time[-1], rng.integers(1, 5)):
        near = 1 / np.hypot(1, (time - passing) / rng.uniform(0.4, 3))
        tyres = filtered(hiss(rng, length), 1, [rng.uniform(300, 800), 1500], "band")
        engine = unit(filtered(motor(rng, length), 1, 400, "low") + 1e-9)
        road = road + near * (rng.random() * engine + near * unit(tyres)) * rng.uniform(0.3, 1)
    return road


def _knock(rng: Generator, lowest: float, ringing: float) -> np.ndarray:
    """A burst, and the modes above `lowest` Hz that ring for up to so many seconds."""
    time = np.arange(int(min(6 * ringing + 0.02, 0.6) * RATE), dtype=np.float32) / RATE
    hertz = np.exp(rng.uniform(np.log(lowest), np.log(min(12 * lowest, 7800)), (6, 1)))
    decays = np.exp(-time / (ringing * rng.uniform(0.2, 1, (6, 1))))
    modes = (rng.random((6, 1)) * np.sin(2 * np.pi * hertz * time) * decays).sum(0)
    burst = hiss(rng, len(time)) * np.exp(-time / log_uniform(rng, 0.0004, 0.012))
    return modes + rng.uniform(0.2, 2) * filtered(burst, 1, min(15 * lowest, 7000), "low")


def _struck(rng: Generator, length: int, times: np.ndarray, kinds: Clips) -> np.ndarray:
    audio, spread = np.zeros(length + RATE, np.float32), rng.uniform(0.3, 1)
    for start in (times[times < length / RATE] * RATE).astype(int):
        knock = kinds[int(rng.integers(len(kinds)))]
        audio[start : start + len(knock)] += knock * np.exp(rng.normal(0, spread))
    return in_a_room(rng, audio[:length], rng.uniform(-5, 15), 0.9)


def keyboard(rng: Generator, length: int) -> np.ndarray:
    """Words of keystrokes, each a press and a release."""
    gaps = rng.gamma(5, 0.03, 200) + (rng.random(200) < 0.15) * rng.exponential(0.6, 200)
    presses, lowest = np.cumsum(gaps), log_uniform(rng, 200, 1500)
    keys = [_knock(rng, lowest, 0.008) for _ in range(8)]
    return _struck(rng, length, np.r_[presses, presses + rng.uniform(0.05, 0.1, 200)], keys)


def clatter(rng: Generator, length: int) -> np.ndarray:
    """Dishes, doors, steps or crackle, in clusters."""
    lowest, ringing = log_uniform(rng, 50, 2500), log_uniform(rng, 0.001, 0.1)
    things = [_knock(rng, lowest * rng.uniform(0.7, 1.4), ringing) for _ in range(10)]
    gaps = rng.gamma(rng.choice([0.4, 1, 8]), size=400)
    return _struck(rng, length, np.cumsum(gaps / gaps.mean() * log_uniform(rng, 0.04, 0.8)), things)


def drum(rng: Generator) -> np.ndarray:
    """A skin whose pitch sags, a rattle, or both."""
    time = np.arange(int(0.6 * RATE)) / RATE
    hertz = log_uniform(rng, 50, 500) * (1 + rng.uniform(0, 0.5) * np.exp(-time / 0.04))
    modes = np.r_[1, np.arange(2, 6) * rng.uniform(0.7, 1.05, 4)][:, None]
    skin = (np.sin(2 * np.pi * modes * np.cumsum(hertz) / RATE) / modes ** rng.uniform(0.5, 3)).sum(
        0
    )
    low = log_uniform(rng, 150, 5000)
    rattle = unit(filtered(hiss(rng, len(time)), 1, [low, min(6 * low, 7800)], "band"))
    parts = skin * rng.choice([0, 1, 1]), rattle * log_uniform(rng, 0.05, 1.5)
    return parts[0] * np.exp(-time / log_uniform(rng, 0.02, 0.25)) + parts[1] * np.exp(
        -time / log_uniform(rng, 0.008, 0.15)
    )


def drummer(rng: Generator, length: int) -> np.ndarray:
    """In noise, drums come and go much as syllables do."""
    step, played = log_uniform(rng, 0.08, 0.3), np.zeros(length, np.float32)
    for _ in range(rng.integers(2, 6)):
        bar = rng.random(8) < rng.uniform(0.1, 0.5)
        bar[rng.integers(8)] = True
        times = step * np.flatnonzero(np.resize(bar, int(length / RATE / step)))
        played += log_uniform(rng, 0.2, 1) * _struck(rng, length, times, [drum(rng)])
    return unit(played)


def howl(rng: Generator, length: int) -> np.ndarray:
    """Sirens, a crowd's calls and wind in wires: rough tones that glide, and never hold a key."""
    seconds, sound = length // RATE, np.zeros(length, np.float32)
    for _ in range(rng.choice([1, 1, 3, 8])):
        glide = rng.uniform(0.05, 0.25) * wander(
            rng, length, int(log_uniform(rng, 0.5, 3) * seconds)
        )
        roughness = log_uniform(rng, 0.002, 0.04) * wander(rng, length, 150 * seconds)
        turns = np.cumsum(log_uniform(rng, 350, 1400) * np.exp(glide + roughness) / RATE)
        tone = sum(rng.random() * np.sin(2 * np.pi * h * turns) / h**2 for h in (1, 2, 3))
        sound += tone * np.exp(0.7 * wander(rng, length, seconds))
    return in_a_room(rng, sound, rng.uniform(-15, 0), 2)


def whistles(rng: Generator, length: int) -> np.ndarray:
    """Birds, squeaks and beeps."""
    glide = rng.choice([0, 0.05, 0.2]) * wander(rng, length, int(log_uniform(rng, 10, 400)))
    hertz = np.minimum(log_uniform(rng, 800, 6000) * np.exp(glide), 7800)
    gate = np.clip(4 * (wander(rng, length, int(log_uniform(rng, 15, 200))) - 0.3), 0, 1)
    tone = np.sin(2 * np.pi * np.cumsum(hertz / RATE, dtype=float)) * gate
    return in_a_room(rng, tone.astype(np.float32), rng.uniform(-5, 15), 1)
