"""Threads, processes, compiled kernels and progress: what every part runs on."""
