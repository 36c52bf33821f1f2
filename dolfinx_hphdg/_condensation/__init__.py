"""Discrete spaces, data at quadrature points, and the cell-by-cell work of condensation."""
