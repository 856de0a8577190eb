"""What happens over time?"""
