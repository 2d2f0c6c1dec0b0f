"""The machine: its files, memory, cores, compiler and terminal."""
