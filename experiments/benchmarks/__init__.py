"""Speed and memory, as ratios to a peer in the same run. docs/benchmarks.md gives the method."""

from collections.abc import Callable
from typing import Any

from experiments.harness import race


def compare(
    title: str, ours: Callable[[], Any], rounds: int = 5, **peers: Callable[[], Any]
) -> None:
    warm, cold = race(rounds, jlrp=ours, **peers)
    print(f"\n{title}: {1000 * warm['jlrp']:,.1f} ms warm, {cold['jlrp']:.2f} s on the first call")
    for name in peers:
        print(
            f"  {warm[name] / warm['jlrp']:7.2f}x  {name} ({1000 * warm[name]:,.1f} ms)", flush=True
        )
