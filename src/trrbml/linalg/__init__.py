"""Dense tools: orthogonalisation, HaPOD and low-rank fields; products with symmetric matrices."""
