"""Mesh files in, ParaView files and pictures out."""
