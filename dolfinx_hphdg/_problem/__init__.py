"""Problems and their discrete solutions: where equations, meshes and solvers meet."""
