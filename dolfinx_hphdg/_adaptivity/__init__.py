"""The adaptive loop: estimate, mark, choose between h and p, and stop."""
