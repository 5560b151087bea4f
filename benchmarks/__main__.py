"""``python -m benchmarks`` measures speed and memory. The Monte Carlo runs are separate modules."""

from benchmarks.speed import main

if __name__ == "__main__":
    main()
