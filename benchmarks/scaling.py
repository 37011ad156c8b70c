"""How time and memory grow with the model's size. Each run is a new process."""

from common import header, in_new_process, row, summary_of

CASES = [
    ("model=lorenz96 filter=letkf filter.members=20 observations.count=10 burn_in=0", "model.size", 10_000),
    ("model=lorenz96 filter=nn_local filter.members=100 observations.count=5 burn_in=0", "model.size", 1000),
]


def measured(overrides: str) -> tuple[float, float]:
    summary, peak = in_new_process(summary_of, f"{overrides} integrator.fused=true")
    return summary["seconds"]["total"] - summary["seconds"]["compile"], peak


def main() -> None:
    header("run", "grown", "seconds", "ten times as large", "ratio", "its peak memory, GB")
    for overrides, key, size in CASES:
        rounds = [[measured(f"{overrides} {key}={count}") for count in (size, 10 * size)] for _ in range(2)]
        (small, _), (large, peak) = (min(repeats) for repeats in zip(*rounds, strict=True))
        row(f"`{overrides}`", f"`{key}={size}`", f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}", f"{peak:.1f}")


if __name__ == "__main__":
    main()
