"""Friedrichs systems and boundary conditions as UFL forms."""
