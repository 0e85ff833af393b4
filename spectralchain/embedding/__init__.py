"""From latent coordinates to the eigenvectors of a graph Laplacian."""
