"""From a mesh with materials, boundaries and sensors to a problem."""
