"""The quick mode of each paper's script, with the findings that are plain even at that size."""

from importlib import import_module

import numpy as np
import pytest

from audiobayes.experiments.papers.robust_pca import sparse_part


def quick(paper, folder, figures):
    script = import_module(f"audiobayes.experiments.papers.{paper}")
    results = script.main(["--quick", "-o", str(folder)])
    assert {path.name for path in folder.iterdir()} == {"tables.md", *(f"{f}.png" for f in figures)}
    written = (folder / "tables.md").read_text(encoding="utf-8")
    assert all(f"## {title}" in written for title in (*results.tables, "Convergence"))
    sampled = [
        found["quantities"] for found in results.diagnostics.values() if "quantities" in found
    ]
    assert any(each.get("r_hat") for quantities in sampled for each in quantities.values())
    return list(results.tables.values())


@pytest.mark.slow
def test_gamma_fields(tmp_path):
    couplings, white, unsteady, two = quick("gamma_mrf", tmp_path, ["couplings", "spectrograms"])
    assert np.nanmax([couplings["chain, observed"], couplings["field, observed"]]) < 10
    assert min(min(row[:3]) for row in white.values()) > 5 + 3
    assert all(min(after) > before + 1 for before, *after in unsteady.values())
    assert all(row[1] > 3 for row in two.values())  # the tonal source's SIR


@pytest.mark.slow
def test_group_sparse_nmf(tmp_path):
    methods, theirs, drawn, bases, _ = quick(
        "group_sparse_nmf", tmp_path, ["methods", "bases", "spectrograms"]
    )
    halved = methods.pop("half the mixture")
    assert len(methods) == 5
    assert all(min(row[2:]) > max(halved) + 1.5 for row in methods.values())
    assert theirs["BGS-NMF, LSM"][3] > theirs["half the mixture"][3] + 3
    assert drawn["BGS-NMF, LSM"][2] > drawn["BGS-NMF, LSM"][0]  # true solos help
    enough, too_few = bases.values()
    assert enough[2] > too_few[2] + 2


@pytest.mark.slow
def test_robust_nmf(tmp_path):
    _, gains, _, _, covered, *_ = quick("robust_nmf", tmp_path, ["gains"])
    assert set(gains) == {"VB-MRNMF", "VB-RNMF", "Med-RPCA", "RPCA", "HRLE", "MNMF", "IVA"}
    assert min(gains["VB-RNMF"] + gains["Med-RPCA"]) > 1
    assert covered["Med-RPCA"][0] < gains["Med-RPCA"][0] - 2
    assert covered["RPCA"] == pytest.approx(gains["RPCA"], abs=0.5)


@pytest.mark.slow
def test_spatial_nmf(tmp_path):
    means, _ = quick("spatial_nmf", tmp_path, ["direction_maps", "coefficients"])
    assert means["deconvolutive"][0] > means["plain"][0] > 2
    assert means["deconvolutive, L1"][3] > means["plain"][3]


@pytest.mark.slow
def test_multipitch(tmp_path):
    errors, frames = quick("harmonic_sbl", tmp_path, ["errors"])
    assert errors["with clustering"][0] < 10 < 30 < errors["without"][0]
    assert frames["with clustering"][1] < 15 < 50 < frames["without"][1]  # sub-octaves


def test_robust_pca_finds_planted_spikes():
    rng = np.random.default_rng(0)
    spikes = 5.0 * (rng.random((60, 80)) < 0.05)
    found = sparse_part(rng.random((60, 2)) @ rng.random((2, 80)) + spikes)
    np.testing.assert_allclose(found, spikes, atol=0.05)


@pytest.mark.parametrize("paper", ["group_sparse_nmf", "robust_nmf", "spatial_nmf", "harmonic_sbl"])
def test_a_folder_without_cases_is_named(paper, tmp_path):
    script = import_module(f"audiobayes.experiments.papers.{paper}")
    with pytest.raises(SystemExit, match=r"has no folder with mix\.flac"):
        script.main(["--data", str(tmp_path), "-o", str(tmp_path / "out")])
