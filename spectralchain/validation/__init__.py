"""What do unseen images support, and how large is the error?"""
