"""Tables as people save them: finding the header, reading the numbers, and writing results."""
