"""Will this schedule eliminate the disease, and what is the least that does?"""
