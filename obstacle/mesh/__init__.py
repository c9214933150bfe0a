"""From a shape, a file or a caller's mesh to a distributed, refined mesh with its hierarchy."""
