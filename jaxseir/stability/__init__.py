"""Will infection invade the disease-free state?"""
