"""Fitting the coefficients to the images, and finding out how far they can be trusted."""
