"""The wrappers' benchmarks run, and their own checks of the answers pass. Their figures are not judged here."""

from benchmarks.speed import environments


def test_each_measure_gives_a_figure_a_round():
    for ratios in (environments.pendulum_step(2, 1), environments.native_vector(2, 8, 2)):
        assert len(ratios) == 2 and min(ratios) > 0
    assert min(environments.million_steps(2000)) > 0
