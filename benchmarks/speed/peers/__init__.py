"""Other ways to the same posterior. They share no code with the package."""
