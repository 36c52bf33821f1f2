"""Problems in time: steps, their global error, and a mesh that follows the solution."""
