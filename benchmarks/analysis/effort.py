"""The distribution of ln(|u_other|²/|u*|²) on the linear benchmark: `python -m benchmarks.analysis.effort`."""

from safe_shield.analysis.paper.experiments import FEW, MANY, Experiments

if __name__ == "__main__":
    runs = Experiments(seed=0)
    print("| filter |", " | ".join(runs.effort("ames", FEW).summary()), "|")
    for method in list(runs.linear)[1:]:
        for count in (FEW, MANY):
            values = runs.effort(method, count).summary().values()
            print(f"| `{method}` |", " | ".join(f"{v:,}" if isinstance(v, int) else f"{v:.2g}" for v in values), "|")
