"""Checking and timing hpvjax on a GPU, beside the CPU of the same machine."""
