"""The starting mesh, and the forests of cells that splitting and merging make of it."""
