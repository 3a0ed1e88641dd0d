"""What every layer uses: errors, arrays, parameters, files, threads, ranks and random numbers."""
