"""Given the particles, what are the coefficients?"""
