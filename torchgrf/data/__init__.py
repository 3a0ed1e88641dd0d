"""Users' data once they are checked, and ways to divide or to design them."""
