"""The public classes and functions. They check input, call down, and wrap what comes back."""
