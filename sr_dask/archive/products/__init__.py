"""What providers define: the meaning of their band numbers, and their metadata files."""
