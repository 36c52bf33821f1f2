"""Problems and their solutions: where equations, meshes and solvers meet."""
