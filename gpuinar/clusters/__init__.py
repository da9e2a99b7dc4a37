"""Running chunks of work in other processes and on other machines. Nothing here imports JAX."""
