"""The paper's baseline: its preset, with every harmonic on."""

from audiobayes.jobs.pitch.paper import Paper
from audiobayes.models.harmonic_sbl import unclustered


class Unclustered(Paper):
    model = unclustered
