"""From files to scaled arrays: reading, aligning, scaling and simulating."""
