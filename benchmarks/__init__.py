"""Speed, memory and Monte Carlo runs. Each module writes its figures into the docs."""
