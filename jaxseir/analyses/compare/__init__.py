"""What do the options for a programme avert, and what do they cost?"""
