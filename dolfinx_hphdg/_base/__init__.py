"""Errors, array helpers and communication, with no knowledge of finite elements."""
