"""Kernels, moments and solves."""
