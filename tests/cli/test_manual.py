"""Every command that the manual or the program itself suggests runs, and so does every flag."""

import ast
import inspect
import re
import shlex
import subprocess
import sys
from itertools import takewhile
from pathlib import Path

import media
import numpy as np
import pytest
import soundfile
from distributed import LocalCluster

from audiobayes import jobs, samples
from audiobayes.cli import run_command
from audiobayes.experiments.scenes.arrays import ARRAYS, simulate
from audiobayes.report.accounts import ACCOUNTS

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
RATE = samples.RATE
PAIR = simulate(ARRAYS["pair"], [(50, 0), (125, 0)]).mix[:, : 2 * RATE]
PAIR += 0.005 * np.random.default_rng(0).normal(size=PAIR.shape)
JOB = "|".join(jobs.COMMANDS)
#: What stands for a value in the manual, in advice and in the help.
VALUES = {"IN": "in.wav", "OUT": "out", "JOB": "denoise", "N": "2", "START:END": "0:0.2"}
VALUES |= {"FILE.csv": "mics.csv", "FILE": "hiss.wav", "FILE.py": "mine.py"}

EVERY_JOB = [
    "in.wav --output out --seed 1 --iterations 2 --no-postprocess --quiet --device cpu --track 1",
    "in.wav -o out --skip-existing --workers 1 --use-channels 1-2 --preset default",
    "recordings -o cleaned --scheduler tcp://127.0.0.1:8786",
    "in.wav --draws 1 --report --keep SITE --model mine.py",
]
#: A sampler takes long to compile, so two jobs run these flags for all. Each tests its own sampler.
SAMPLED = "in.wav --method gibbs --chains 2 --iterations 2 --until-converged"
LIVE = "bare.pcm --live --rate 16000 --channels 2"
#: Each job's site to keep, and commands with the rest of its flags.
OWN = {
    "denoise": [
        "r",
        "in.wav --to noise.wav --stem noise --speech --noise-span 0:0.2 --max-reduction 6",
        "in.wav --source music --noise white --noise-clip hiss.wav --no-restore --format flac",
        "in.wav --restore",
        SAMPLED,
        LIVE,
    ],
    "dereverb": [
        "decay",
        "in.wav --to room.wav --stem removed --source speech --max-reduction 6",
        "in.wav --format flac",
    ],
    "restore": [
        "activations",
        "in.wav --to rows.csv --stem damage --repair clicks --span 1:1.01 --method map --chains 1",
        "in.wav --format flac",
    ],
    "hpss": [
        "hits",
        "in.wav --to rest.wav --stem residual --residual",
        "in.wav --preset paper --prior laplace --iterations 2 --chains 1",
        "in.wav --format flac",
    ],
    "enhance": [
        "a",
        "phone1.wav phone2.wav --as-channels --to v.wav --stem voice --reference 2",
        "in.wav --format flac --max-reduction 6",
        LIVE,
    ],
    "separate": [
        "g",
        "phone1.wav phone2.wav --as-channels --sources 2 --to one.wav --stem source1",
        "in.wav --mics mics.csv --reference all --residual --format flac",
    ],
    "pitch": [
        "state",
        "in.wav --min-pitch A1 --max-pitch 900 --max-voices 2 --min-note 0.1 --threshold 0.3",
        "in.wav --to notes.csv --stem notes --tuning 442 --tempo 90 --bends",
        SAMPLED,
    ],
}
#: A mode has no chains to wait for, so this is refused with the reason.
REFUSED = {"restore": "in.wav --until-converged"}


@pytest.fixture(scope="module")
def cluster():
    own = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **own) as running:
        yield running.scheduler_address


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, request):
    """It makes the inputs that a command names, and gives the command's status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("audiobayes.inference.fitting.chains.MOST_EXTENSION", 1)
    for name in "_MOST_DRAWS", "_FEWEST_DRAWS", "_SIMULATIONS":
        monkeypatch.setattr(f"audiobayes.inference.posterior.{name}", 4)
    Path("mics.csv").write_text("x,y,z\n-0.05,0,0\n0.05,0,0\n")
    Path("bare.pcm").write_bytes(np.int16(PAIR.T * 2**14).tobytes())
    soundfile.write("hiss.wav", PAIR[:, :4000].T, RATE)

    def make(name):
        if name == "recordings":
            Path(name).mkdir(exist_ok=True)
            make("recordings/take.wav")
        elif name.endswith(".mp4"):
            media.encode(name, "aac", PAIR, "mpeg4", layout="stereo")
        elif number := re.fullmatch(r"phone(\d)\.wav", name):
            soundfile.write(name, np.roll(PAIR[int(number[1]) % 2], int(number[1])), RATE)
        elif re.search(r"\.(wav|flac|mp3)$", name) and not Path(name).exists():
            soundfile.write(name, PAIR.clip(-0.15, 0.15).T, RATE)

    def run(line):
        words = [VALUES.get(word, word) for word in shlex.split(line, comments=True)]
        if "--scheduler" in words:
            words[words.index("--scheduler") + 1] = request.getfixturevalue("cluster")
        if "mine.py" in words and words[0] != "model":
            assert run(f"model {words[0]} > mine.py") == 0
        for name in takewhile(lambda word: not word.startswith("-"), words[1:]):
            make(name)
        if "-" in words:
            make("in.wav")
            command = [sys.executable, "-m", "audiobayes", *words]
            done = subprocess.run(command, input=Path("in.wav").read_bytes(), capture_output=True)
            assert len(done.stdout) > PAIR.nbytes / 4
            return done.returncode
        capsys.readouterr()
        if ">" not in words:
            return run_command(words)
        status = run_command(words[:-2])
        Path(words[-1]).write_text(capsys.readouterr().out, encoding="utf-8")
        return status

    return run


def in_the_manual():
    """A command in a sentence may leave out its input."""
    found = set()
    for page in ROOT / "README.md", *ROOT.glob("docs/*.md"):
        text = page.read_text(encoding="utf-8").replace("\\\n", "")
        for line in re.findall(
            rf"audiobayes(?:\.exe)? ((?:{JOB}|model \w+|demo)\b[^`|&#\n]*)", text
        ):
            found.add(re.sub(rf"^({JOB})( --|$)", r"\1 IN\2", line.strip()))
    return sorted(found)


def flags_of(job, capsys):
    """With the name of each one's value."""
    with pytest.raises(SystemExit):
        run_command([job, "--help-all"])
    listed = re.findall(
        r"(?:^  |, )(--[a-z-]+)(?: ([^\s,]+(?:,\w+)*))?", capsys.readouterr().out, re.MULTILINE
    )
    return {flag: value for flag, value in listed if not flag.startswith("--help")}


@pytest.mark.parametrize("line", in_the_manual())
def test_a_command_of_the_manual_runs(line, run):
    assert (
        run(
            line + " --iterations 2" * bool(re.search("--preset (paper|gmrf)|--method gibbs", line))
        )
        == 0
    )


@pytest.mark.parametrize("job", jobs.COMMANDS)
def test_every_flag_runs(job, run, capsys):
    site, *own = OWN[job]
    lines = [line.replace("SITE", site) for line in EVERY_JOB + own]
    for line in [*lines, jobs.COMMANDS[job].example]:
        assert run(f"{job} {line}") == 0, line
    if refused := REFUSED.get(job, ""):
        assert run(f"{job} {refused}") == 2
    assert flags_of(job, capsys).keys() <= {*" ".join([*lines, refused, SAMPLED]).split()}


@pytest.mark.parametrize("job", jobs.COMMANDS)
def test_the_advice_that_a_job_prints_runs(job, run, capsys):
    """Each flag in its texts, with the value that they give it."""
    sources = [path.read_text("utf-8") for path in (ROOT / "audiobayes/jobs" / job).glob("*.py")]
    nodes = ast.walk(ast.parse("\n".join([*sources, inspect.getsource(ACCOUNTS[job])])))
    texts = [n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)]
    flags, advised = flags_of(job, capsys), set()
    for text in texts:
        if other := re.search(rf"audiobayes ({JOB}) (--[a-z-]+)", text):
            advised.add(f"{other[1]} IN {other[2]}")
            continue
        for flag, after in re.findall(r"(--[a-z-]+) ?([\w:.,]*\w)?", text):
            value = flags[flag]
            spelt = re.fullmatch(r"[\d.]+", after) or after in VALUES
            spelt = spelt or set(after.split(",")) <= set(re.split("[|,]", value))
            value = value and (after if spelt else VALUES.get(value, "0.5"))
            advised.add(f"{job} IN {flag} {value}")
    assert advised
    for line in sorted(advised):
        assert run(line) == 0, line
