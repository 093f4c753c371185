"""Ranks, threads, checkpoints and progress."""
