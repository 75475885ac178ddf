"""Where an ensemble is defined, and its values between nodes: on grids, meshes and the sphere."""
