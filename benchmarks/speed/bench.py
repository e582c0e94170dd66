"""The shield's cost beside its peers: `make bench`. It wants an idle machine with two cores."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks.speed import environments, filter_speed, footprint
from benchmarks.speed.timing import Figure
from benchmarks.training import overhead
from safe_shield.cli.common import print_table


def main() -> None:
    """Measure everything, and print the ratios and the times of single calls."""
    (linear, linear_calls), (crowded, crowded_calls) = filter_speed.on_linear(), filter_speed.many_barriers()
    calls = filter_speed.call_times(linear_calls | crowded_calls)
    early, late = environments.million_steps()
    figures = [
        *linear,
        *crowded,
        Figure("a shielded Pendulum-v1 step, over the bare one", environments.pendulum_step(), at_most=1.45),
        Figure("PPO's time on linear, over the unshielded run's", overhead.measure(), at_most=1.05),
        Figure("1,024 native environments: × SyncVectorEnv", environments.native_vector(), 20),
        *footprint.first_use(),
        *footprint.start_up(),
        Figure("memory after a million steps, over 100,000", [late / early], at_most=1.01),
        footprint.batch_memory(),
    ]
    print_table("Ratios", ["work", "median", "quartiles", "target", ""], [figure.row() for figure in figures])
    print_table("One call, in µs", ["call", "median", "99.9th percentile"], calls)


if __name__ == "__main__":
    main()
