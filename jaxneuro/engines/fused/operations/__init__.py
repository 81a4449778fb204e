"""The code for each operation of a program."""
