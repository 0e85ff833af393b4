"""Which domains go further than an image can pull them, and where to?"""
