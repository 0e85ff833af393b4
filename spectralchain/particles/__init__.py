"""Given the coefficients, where is each particle, what does it hold, and is it junk? How are they distributed?"""
