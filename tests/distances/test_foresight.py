"""How much of the variance a tree reveals before its time."""

import numpy as np

import fbjax as fb


def foreseen(source, tree):
    return fb.fidelity(source, tree).to_frame()["foreseen"].to_numpy()


def test_a_fan_reveals_all_but_its_first_stage():
    process = fb.autoregression(4, np.array([[0.7, 0.2], [0, 0.5]]), noise_cov=[1, 400])
    paths, count = np.asarray(process.sample(0, 4000)), 4000
    parent = np.append(-1, (np.arange(4 * count) + 1 - count).clip(0))
    values = np.vstack([np.zeros(2), paths.swapaxes(0, 1).reshape(-1, 2)])
    fan = fb.Tree.from_nodes(parent, np.where(parent == 0, 1 / count, 1), values)
    for source in (process, fb.Paths(paths)):
        np.testing.assert_allclose(
            foreseen(source, fan), np.repeat([0, 1, 1, 1, 0.75], 2), atol=0.1
        )
    assert "plan afresh" in repr(fb.fidelity(process, fan)) and not foreseen(fan, fan).any()


def test_means_and_branches_reveal_nothing():
    walk = fb.random_walk(3)
    for tree in (
        fb.quantize(walk, [4, 1, 1], "stagewise"),
        fb.quantize(walk, [3, 2, 2], "matched"),
        fb.lattice(walk, 7),
    ):
        assert foreseen(walk, tree).max() < 0.05 and "afresh" not in repr(fb.fidelity(walk, tree))
