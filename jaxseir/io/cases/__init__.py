"""Read case counts from files as health agencies publish them."""
