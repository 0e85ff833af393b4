"""From beads to images, and how well they match the observed ones."""
