"""From UFL forms to pointwise kernels, compiled once for all degrees and meshes."""
