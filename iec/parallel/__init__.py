"""Ranks, threads, checkpoints and progress. The rest of the program sees only `team.Team`."""
