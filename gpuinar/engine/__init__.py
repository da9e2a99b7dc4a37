"""Compiles kernels and runs them: on devices, on threads and on other machines."""
