"""Chunks, devices, clusters, checkpoints and progress."""
