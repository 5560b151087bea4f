"""Local polynomial smoothing: all that concerns kernels, windows and bandwidths."""
