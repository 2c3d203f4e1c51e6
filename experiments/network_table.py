"""For trained networks: each account of the k needed, and the accuracy that is left at k = 100."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

from experiments.harness import DELTA, EPS, KEY, digits, main, sized, trained
from jlrp import network, sweep

DRAWS = sized(400, 40)


def column(decay: float) -> dict[str, float]:
    task = digits()
    report_key, check_key = jax.random.split(KEY)
    net = trained(task, weight_decay=decay)
    X, y = task.test
    k = sweep.report(report_key, net, X, EPS, DELTA, trials=DRAWS)
    errors = sweep.network_errors(check_key, net, X, ks=[k.predicted, k.best], trials=DRAWS)
    how = {"ks": [100], "trials": DRAWS // 10, "weight_decay": decay}
    return {
        "weight decay": decay,
        "k: the paper's (no guarantee)": k.paper,
        "k: proved, lipschitz": k.lipschitz,
        "k: proved, second_order": k.second_order,
        "k: proved, best": k.best,
        "k: predicted": k.predicted,
        "k: measured": k.measured,
        "best over measured": k.best / k.measured,
        "share of draws that fail at best": np.mean(errors[:, 1] > EPS),
        "95th percentile of the error at the predicted k": np.quantile(errors[:, 0], 0.95),
        "accuracy: full network": network.score(net(X), y),
        **{
            f"at k = 100: {m}": sweep.scores(
                KEY, net, task.train, task.test, method=m, **how
            ).mean()
            for m in ("projected", "least_squares", "trained")
        },
    }


def compute() -> pd.DataFrame:
    return pd.DataFrame(map(column, sized([1e-5, 1e-4, 1e-3], [1e-4]))).astype(float)


def draw(table: pd.DataFrame, stem: Path) -> None:
    head, *body = (
        f"| {name} | " + " | ".join(f"{x:,.0f}" if x > 99 else f"{x:.3g}" for x in values) + " |\n"
        for name, values in table.items()
    )
    stem.with_suffix(".md").write_text("".join([head, "|---" * (len(table) + 1) + "|\n", *body]))


if __name__ == "__main__":
    main(compute, draw)
