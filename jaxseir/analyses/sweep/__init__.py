"""What does infection do in the long run, over a grid of values?"""
