"""The distributed trace system and its solvers."""
