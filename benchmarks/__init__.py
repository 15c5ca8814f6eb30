"""Speed and memory as ratios, each taken beside its baseline in one run. `docs/benchmarks.md` has the method."""
