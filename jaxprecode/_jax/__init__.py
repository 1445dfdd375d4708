"""What every layer needs of JAX: array helpers, loops, platforms and meshes."""
