"""What does a finished run mean: maps, measurements and relaxed models?"""
