"""What every other part builds on: argument checks, rows, files and the terminal."""
