"""Where should a fit start, if the molecule goes further than an image can pull it?"""
