"""The hp mesh: geometry, skeleton, ancestry, refinement and load balance."""
